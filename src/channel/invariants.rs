//! What must hold for any bytes at all. Property tests and a fuzz target both check these.

use std::sync::LazyLock;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair};
use bytes::BytesMut;

use super::{Channel, Credentials, Rejected};
use crate::wire::file::{Action, ChannelId, Control, EncryptedRequest};

const ID: ChannelId = ChannelId(6);

pub fn new_credentials() -> Credentials {
    let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).expect("a key");
    Credentials::new(key.to_pkcs8v1().expect("it encodes").as_ref()).expect("it is P-256")
}

static CREDENTIALS: LazyLock<Credentials> = LazyLock::new(new_credentials);

/// The end that began the handshake, and the other.
pub fn pair() -> (Channel, Channel) {
    let (connecting, hello) = CREDENTIALS.connect(Vec::new()).expect("a hello");
    let (accepting, reply) = CREDENTIALS.accept(&hello, ID, &[]).expect("a reply");
    let (near, finish) = connecting.finish(&reply).expect("a finish");
    (near.channel, accepting.finish(&finish).expect("a channel").channel)
}

/// `bytes` as a message of their own, and laid over a true one, which they then change.
fn forgeries(genuine: &[u8], bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let mut altered = genuine.to_vec();
    if let Some((at, mask)) = bytes.split_first_chunk() {
        let at = usize::from(u16::from_be_bytes(*at)) % genuine.len();
        altered[at..].iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
    }
    let cut = genuine[..bytes.len() % genuine.len()].to_vec();
    [bytes.to_vec(), altered, cut].into_iter().filter(move |forged| forged != genuine)
}

/// No changed message completes a handshake, and no changed packet is taken or does any harm.
pub fn channel(bytes: &[u8]) {
    drop(Control::decode(bytes).and_then(|it| it.data::<EncryptedRequest>()));
    for (step, kind) in (0..3).flat_map(|step| (0..3).map(move |kind| (step, kind))) {
        let is_forged = std::cell::Cell::new(false);
        let pass = |at, message: Vec<u8>| {
            let forged = forgeries(&message, bytes).nth(kind).filter(|_| at == step);
            forged.inspect(|_| is_forged.set(true)).unwrap_or(message)
        };
        let run = || {
            let (connecting, hello) = CREDENTIALS.connect(Vec::new())?;
            let (accepting, reply) = CREDENTIALS.accept(&pass(0, hello), ID, &[])?;
            accepting.finish(&pass(2, connecting.finish(&pass(1, reply))?.1))
        };
        assert_eq!(run().is_err(), is_forged.get());
    }
    let ((mut near, mut far), payload) = (pair(), Action::Abort.encode(&bytes));
    let packet = near.encrypt(&payload, 7).0;
    for forged in forgeries(&packet, bytes) {
        assert_eq!(far.decrypt(&mut forged[..].into()), Err(Rejected::Damaged));
    }
    let mut packet = BytesMut::from(&packet[..]);
    assert_eq!(far.decrypt(&mut packet).map(|it| it.reference), Ok(7));
    assert_eq!(packet, payload);
}
