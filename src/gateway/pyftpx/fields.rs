//! The two payload encodings: tagged fields (TLVs) and lists of chunk ranges.

use std::ops::RangeInclusive;

/// Chunk numbers, both ends included.
pub type Span = RangeInclusive<u32>;
pub const SPAN_BYTES: usize = 8;

/// What is wrong with a datagram, in text short enough for an ABORT no larger than it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

/// The fields of one payload. Unknown tags are never asked for, and so are ignored.
pub struct Fields<'a>(Vec<(u8, &'a [u8])>);

impl<'a> Fields<'a> {
    pub fn parse(mut payload: &'a [u8]) -> Result<Self, Malformed> {
        let (mut fields, cut) = (Vec::new(), Malformed("a field is cut short"));
        while !payload.is_empty() {
            let (&[tag, high, low], rest) = payload.split_first_chunk().ok_or(cut)?;
            let length = u16::from_be_bytes([high, low]).into();
            let (value, rest) = rest.split_at_checked(length).ok_or(cut)?;
            fields.push((tag, value));
            payload = rest;
        }
        Ok(Self(fields))
    }

    /// Of two fields with one tag the later counts, as in the reference program.
    pub fn optional<T>(
        &self,
        tag: u8,
        read: impl FnOnce(&'a [u8]) -> Result<T, Malformed>,
    ) -> Result<Option<T>, Malformed> {
        self.0.iter().rfind(|field| field.0 == tag).map(|field| read(field.1)).transpose()
    }

    pub fn required<T>(
        &self,
        tag: u8,
        read: impl FnOnce(&'a [u8]) -> Result<T, Malformed>,
    ) -> Result<T, Malformed> {
        self.optional(tag, read)?.ok_or(Malformed("a field is missing"))
    }
}

pub fn array<const N: usize>(value: &[u8]) -> Result<[u8; N], Malformed> {
    value.try_into().map_err(|_| Malformed("a field has the wrong size"))
}

pub fn text(value: &[u8]) -> Result<String, Malformed> {
    str::from_utf8(value).map(str::to_owned).map_err(|_| Malformed("a field is not UTF-8"))
}

pub fn flag(value: &[u8]) -> Result<bool, Malformed> {
    match value {
        [byte @ (0 | 1)] => Ok(*byte == 1),
        _ => Err(Malformed("a flag is not 0 or 1")),
    }
}

pub fn put(out: &mut Vec<u8>, tag: u8, value: impl AsRef<[u8]>) {
    let value = value.as_ref();
    let length = u16::try_from(value.len()).expect("every field is bounded by a datagram");
    out.push(tag);
    out.extend_from_slice(&length.to_be_bytes());
    out.extend_from_slice(value);
}

pub fn put_optional(out: &mut Vec<u8>, tag: u8, value: Option<impl AsRef<[u8]>>) {
    value.into_iter().for_each(|value| put(out, tag, value));
}

pub fn spans(value: &[u8]) -> Result<Vec<Span>, Malformed> {
    let bad = Malformed("a range list is malformed");
    let (count, records) = value.split_first_chunk().ok_or(bad)?;
    if records.len() != usize::from(u16::from_be_bytes(*count)) * SPAN_BYTES {
        return Err(bad);
    }
    let span = |record: &[u8]| {
        let (first, last) = (array(&record[..4])?, array(&record[4..])?);
        let span = u32::from_be_bytes(first)..=u32::from_be_bytes(last);
        if span.is_empty() { Err(bad) } else { Ok(span) }
    };
    records.chunks(SPAN_BYTES).map(span).collect()
}

pub fn span_bytes(spans: &[Span]) -> Vec<u8> {
    let count = u16::try_from(spans.len()).expect("every list is bounded by a datagram");
    let ends = spans.iter().flat_map(|span| [*span.start(), *span.end()]);
    count.to_be_bytes().into_iter().chain(ends.flat_map(u32::to_be_bytes)).collect()
}
