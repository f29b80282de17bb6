//! Compressed bytes: four that give their real length, and one zstd frame.

use bytes::Bytes;

use super::binary::KIND_CONTROL;
use super::{Code, Fault};

/// Stands in a CTRL payload where its JSON would begin.
const CONTROL_MARK: u8 = 0;
/// The CTRL payloads that are compressed.
const CONTROL_BYTES: std::ops::RangeInclusive<usize> = 1 << 10..=1 << 20;
const CONTROL_LEVEL: i32 = 3;

/// `head`, and then `bytes` compressed. `None` unless that saves a sixteenth.
pub fn compress(head: &[u8], bytes: &[u8], level: i32) -> Option<Vec<u8>> {
    let frame = zstd::bulk::compress(bytes, level).ok()?;
    let length = u32::try_from(bytes.len()).ok()?.to_be_bytes();
    let is_worthwhile = head.len() + length.len() + frame.len() < bytes.len() - bytes.len() / 16;
    is_worthwhile.then(|| [head, &length, &frame].concat())
}

pub fn stated_length(compressed: &[u8]) -> Option<usize> {
    compressed.first_chunk().map(|length| u32::from_be_bytes(*length) as usize)
}

/// Takes no more memory than the stated length, which must be true and within `limit`.
pub fn expand(compressed: &[u8], limit: usize) -> Result<Bytes, Fault> {
    let expand = |length| {
        let mut bytes = Vec::with_capacity(length);
        zstd::bulk::Decompressor::new()
            .ok()?
            .decompress_to_buffer(&compressed[4..], &mut bytes)
            .ok()?;
        (bytes.len() == length).then(|| bytes.into())
    };
    stated_length(compressed).filter(|length| *length <= limit).and_then(expand).ok_or_else(|| {
        Fault::new(Code::INVALID, "compressed data is damaged, or is not of its stated size")
    })
}

/// Leaves any other payload, and a short one, as it is.
pub fn compress_control(payload: Bytes) -> Bytes {
    if !CONTROL_BYTES.contains(&payload.len()) || payload[0] != KIND_CONTROL {
        return payload;
    }
    compress(&[KIND_CONTROL, CONTROL_MARK], &payload[1..], CONTROL_LEVEL)
        .map_or(payload, Bytes::from)
}

/// The JSON of a CTRL message that may be compressed.
pub fn expand_control(body: Bytes) -> Option<Bytes> {
    match body.split_first() {
        Some((&CONTROL_MARK, compressed)) => expand(compressed, *CONTROL_BYTES.end()).ok(),
        _ => Some(body),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_the_stated_length_within_the_limit_is_taken() {
        let bytes = b"ringhaul ".repeat(1000);
        let mut compressed = compress(&[], &bytes, 1).unwrap();
        assert_eq!(expand(&compressed, 9000).unwrap(), bytes);
        assert!(expand(&compressed, 8999).is_err());
        for false_length in [0_u32, 8999, 9001, u32::MAX] {
            compressed[..4].copy_from_slice(&false_length.to_be_bytes());
            assert!(expand(&compressed, 1 << 20).is_err(), "{false_length}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeds::fixed())]

        #[test]
        fn a_damaged_message_never_expands_beyond_the_limit(at in 1..40_usize, byte: u8, cut in 0..9_usize) {
            let payload = Bytes::from([&[KIND_CONTROL][..], &b"{\"a\":1}".repeat(500)].concat());
            let mut sent = compress_control(payload.clone()).to_vec();
            prop_assert_eq!(expand_control(sent[1..].to_vec().into()), Some(payload.slice(1..)));
            let at = 1 + at % (sent.len() - 1);
            sent[at] = byte;
            let read = expand_control(sent[1..sent.len() - cut].to_vec().into());
            prop_assert!(read.is_none_or(|json| json.len() <= 1 << 20));
        }
    }
}
