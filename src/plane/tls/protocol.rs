//! Who handles a link's records. rustls does every handshake, and all of TLS 1.2. Once a TLS 1.3
//! handshake is over, [`Records`] takes its place, between one record and the next.

use std::io::{self, Read, Write};
use std::sync::Arc;

use bytes::{Buf, BufMut, BytesMut};
use rustls::{ClientConnection, Connection, ServerConfig, ServerConnection};

use super::Trust;
use super::keys::{Secrets, side_of};
use super::records::{Records, invalid};
use crate::plane::socket::end_of_stream;

/// Each call appends what must be sent to its `output`, and keeps none of it.
pub struct Protocol {
    pub(super) state: State,
    /// Set when the handshake is over.
    exported: Option<[u8; 32]>,
}

pub(super) enum State {
    Rustls(Box<Connection>, Arc<Secrets>),
    Records(Box<Records>),
    /// rustls has not given up its keys.
    Failed,
}

impl Protocol {
    pub fn client(trust: &Trust, output: &mut BytesMut) -> io::Result<Self> {
        let (config, name) = trust.clone().into_parts();
        let (mut config, secrets) = (Arc::unwrap_or_clone(config), Arc::<Secrets>::default());
        (config.key_log, config.enable_secret_extraction) = (secrets.clone(), true);
        let connection = ClientConnection::new(config.into(), name).map_err(io::Error::other)?;
        let mut connection = Box::new(connection.into());
        take_output(&mut connection, output);
        Ok(Self { state: State::Rustls(connection, secrets), exported: None })
    }

    pub fn server(config: &ServerConfig) -> io::Result<Self> {
        let (mut config, secrets) = (config.clone(), Arc::<Secrets>::default());
        (config.key_log, config.enable_secret_extraction) = (secrets.clone(), true);
        let connection = ServerConnection::new(config.into()).map_err(io::Error::other)?;
        Ok(Self { state: State::Rustls(Box::new(connection.into()), secrets), exported: None })
    }

    /// `None` until the handshake is over.
    pub fn exported(&self) -> Option<[u8; 32]> {
        self.exported
    }

    /// As [`Records::seal`].
    pub fn seal(&mut self, mut data: impl Buf, output: &mut BytesMut) -> io::Result<()> {
        match &mut self.state {
            State::Records(records) => records.seal(data, output),
            State::Rustls(connection, _) => {
                connection.writer().write_all(&data.copy_to_bytes(data.remaining()))?;
                take_output(connection, output);
                Ok(())
            }
            State::Failed => Err(io::ErrorKind::BrokenPipe.into()),
        }
    }

    /// As [`Records::open`].
    pub fn open(
        &mut self,
        bytes: &mut [u8],
        from: usize,
        output: &mut BytesMut,
    ) -> io::Result<usize> {
        match &mut self.state {
            State::Records(records) => records.open(bytes, from, output),
            State::Rustls(connection, _) => {
                let opened = open_with_rustls(connection, bytes, from);
                take_output(connection, output);
                if opened.is_ok() && self.exported.is_none() && !connection.is_handshaking() {
                    self.finish_handshake().map_err(invalid)?;
                }
                opened
            }
            State::Failed => Err(io::ErrorKind::BrokenPipe.into()),
        }
    }

    pub fn close(&mut self, output: &mut BytesMut) {
        match &mut self.state {
            State::Records(records) => records.close(output),
            State::Rustls(connection, _) => {
                connection.send_close_notify();
                take_output(connection, output);
            }
            State::Failed => {}
        }
    }

    fn finish_handshake(&mut self) -> Result<(), rustls::Error> {
        let State::Rustls(connection, secrets) = std::mem::replace(&mut self.state, State::Failed)
        else {
            unreachable!("rustls does the handshake")
        };
        let exported =
            connection.export_keying_material([0; 32], b"EXPORTER-ringhaul-login", None)?;
        self.state = match connection.negotiated_cipher_suite().and_then(|suite| suite.tls13()) {
            Some(suite) => {
                let side = side_of(&connection);
                State::Records(Records::new(side, secrets.take_keys(*connection, suite)?).into())
            }
            None => State::Rustls(connection, secrets),
        };
        self.exported = Some(exported);
        Ok(())
    }
}

fn open_with_rustls(
    connection: &mut Connection,
    bytes: &mut [u8],
    from: usize,
) -> io::Result<usize> {
    let mut record = &bytes[from..];
    while !record.is_empty() {
        if connection.read_tls(&mut record)? == 0 {
            return Err(end_of_stream());
        }
    }
    let state = connection.process_new_packets().map_err(invalid)?;
    if state.peer_has_closed() {
        return Err(end_of_stream());
    }
    // A record is longer than its data.
    let data = &mut bytes[..state.plaintext_bytes_to_read()];
    connection.reader().read_exact(data)?;
    Ok(data.len())
}

fn take_output(connection: &mut Connection, output: &mut BytesMut) {
    while connection.wants_write() {
        connection.write_tls(&mut output.writer()).expect("a buffer takes all");
    }
}
