//! A hub that cannot be trusted: it stands before a real one, and does as it likes with each frame.

use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use serde_json::Value;

use crate::proxy::Way;
use crate::wire::read_frame;

/// Gives what to send in place of a frame, and which way.
type Rule = Box<dyn FnMut(Way, Frame) -> Vec<(Way, Frame)> + Send>;

#[derive(Clone, Debug)]
pub struct Frame {
    pub header: [u8; 32],
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn is_file(&self) -> bool {
        self.header[4] >> 2 == 5
    }

    /// Whether it is DATA (2) or an ACK (3), encrypted or not, and no CTRL message in disguise.
    pub fn is_kind(&self, kind: u8) -> bool {
        self.is_file() && self.payload[0] == kind && self.payload[2] & 128 == 0
    }

    /// The message, if it is JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.payload[usize::from(self.is_file())..]).unwrap_or_default()
    }

    pub fn with_json(&self, message: &Value) -> Self {
        let kind = if self.is_file() { "\x01" } else { "" };
        Self { header: self.header, payload: format!("{kind}{message}").into() }
    }

    /// The same payload, as an answer from `source`.
    pub fn turned_back(&self, source: u32) -> Self {
        let mut header = self.header;
        header[4] &= !3;
        header.copy_within(12..16, 16);
        header[12..16].copy_from_slice(&source.to_be_bytes());
        Self { header, payload: self.payload.clone() }
    }

    pub fn target(&self) -> u32 {
        u32::from_be_bytes(self.header[16..20].try_into().unwrap())
    }
}

pub struct Meddler {
    address: String,
    rule: Arc<Mutex<Rule>>,
    stopped: Arc<AtomicBool>,
}

impl Meddler {
    /// It passes everything on until it has a rule.
    pub fn before(hub: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let rule: Rule = Box::new(|way, frame| vec![(way, frame)]);
        let (rule, stopped) = (Arc::new(Mutex::new(rule)), Arc::<AtomicBool>::default());
        let address = listener.local_addr().unwrap().to_string();
        let (hub, shared, theirs) = (hub.to_owned(), rule.clone(), stopped.clone());
        thread::spawn(move || {
            for dialler in listener.incoming().take_while(|_| !theirs.load(SeqCst)) {
                let sockets = Arc::new([dialler.unwrap(), TcpStream::connect(&hub).unwrap()]);
                let writing = Arc::new([(); 2].map(Mutex::new));
                for way in [Way::Up, Way::Down] {
                    let (sockets, rule, writing) =
                        (sockets.clone(), shared.clone(), writing.clone());
                    thread::spawn(move || pass(way, &sockets, &writing, &rule));
                }
            }
        });
        Self { address, rule, stopped }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    /// The rule sees no heartbeats.
    pub fn set(&self, rule: impl FnMut(Way, Frame) -> Vec<(Way, Frame)> + Send + 'static) {
        *self.rule.lock().unwrap() = Box::new(rule);
    }

    /// Changes frames, and sends each on its way.
    pub fn alter(&self, mut change: impl FnMut(&mut Frame) + Send + 'static) {
        self.set(move |way, mut frame| {
            change(&mut frame);
            vec![(way, frame)]
        });
    }

    /// Makes every node seem to be one that does not encrypt.
    pub fn strip_encryption(&self) {
        self.alter(|frame| {
            let mut message = frame.json();
            if message.get_mut("data").and_then(|it| it.as_object_mut()?.remove("hello")).is_some()
            {
                *frame = frame.with_json(&message);
            }
        });
    }
}

impl Drop for Meddler {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
        // Wakes the listener.
        let _ = TcpStream::connect(&self.address);
    }
}

fn pass(way: Way, sockets: &[TcpStream; 2], writing: &[Mutex<()>; 2], rule: &Mutex<Rule>) {
    sockets[way as usize].set_nodelay(true).unwrap();
    while let Ok(bytes) = read_frame(&mut &sockets[way as usize]) {
        let frame = Frame { header: bytes[..32].try_into().unwrap(), payload: bytes[32..].into() };
        let is_heartbeat = frame.payload.is_empty();
        let sent = if is_heartbeat { vec![(way, frame)] } else { rule.lock().unwrap()(way, frame) };
        for (way, Frame { header, payload }) in sent {
            let (to, length) = (1 - way as usize, (payload.len() as u32).to_be_bytes());
            let _whole = writing[to].lock().unwrap();
            let _ = (&sockets[to]).write_all(&[&header[..28], &length, &payload].concat());
        }
    }
    sockets.iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
}
