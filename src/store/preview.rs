//! The start of a file as text.

use std::io::Read;

use super::Store;
use super::fault::Context;
use super::share::READ;
use super::source::regular_file;
use crate::wire::file::{Code, Fault, FilePath};

const DEFAULT_BYTES: u64 = 64 << 10;
const MAX_BYTES: u64 = 256 << 10;

/// The first characters of a file.
#[derive(Debug, PartialEq, Eq)]
pub struct Text {
    pub text: String,
    pub size: u64,
    pub truncated: bool,
}

impl Store {
    /// Reads at most `max_bytes` of a file, or the default amount for 0.
    pub fn preview(&self, path: &FilePath, max_bytes: u64) -> Result<Text, Fault> {
        let (file, stat) =
            regular_file(self.open_beneath(&path.joined(), READ).context("open the file")?)?;
        let limit = if max_bytes == 0 { DEFAULT_BYTES } else { max_bytes.min(MAX_BYTES) };
        let mut bytes = Vec::new();
        file.take(limit).read_to_end(&mut bytes).context("read the file")?;
        let size = stat.st_size as u64;
        let truncated = (bytes.len() as u64) < size;
        let text =
            decode(&bytes, truncated).filter(|text| !text.contains('\0')).ok_or_else(|| {
                let cause =
                    "not text in UTF-8 or UTF-16: it is binary, or in an encoding such as GBK";
                Fault::new(Code::NOT_TEXT, cause)
            })?;
        Ok(Text { text, size, truncated })
    }
}

/// Where `truncated`, a character that the limit cut in two is left out.
fn decode(bytes: &[u8], truncated: bool) -> Option<String> {
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, truncated, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, truncated, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => match str::from_utf8(rest) {
            Ok(text) => Some(text.to_owned()),
            Err(error) if truncated && error.error_len().is_none() => {
                String::from_utf8(rest[..error.valid_up_to()].to_vec()).ok()
            }
            Err(_) => None,
        },
    }
}

fn utf16(bytes: &[u8], truncated: bool, unit: fn([u8; 2]) -> u16) -> Option<String> {
    let mut units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    units.pop_if(|last| truncated && (0xd800..0xdc00).contains(last));
    String::from_utf16(&units).ok()
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn a_character_cut_by_the_limit_is_left_out() {
        assert_eq!(decode(&"文件传输".as_bytes()[..7], true).unwrap(), "文件");
        assert_eq!(decode(b"\xff\xfea\0\x3d\xd8\x00", true).unwrap(), "a");
    }

    #[test]
    fn a_byte_order_mark_chooses_the_encoding_and_is_dropped() {
        for bytes in [&b"\xef\xbb\xbfhi"[..], b"\xff\xfeh\0i\0", b"\xfe\xff\0h\0i"] {
            assert_eq!(decode(bytes, false).unwrap(), "hi");
        }
    }

    #[test]
    fn other_encodings_are_not_passed_off_as_text() {
        assert_eq!(decode(b"\xce\xc4\xbc\xfe", false), None);
        assert_eq!(decode(&"文".as_bytes()[..2], false), None);
    }
}
