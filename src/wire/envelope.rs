//! The `{"action": …, "data": …}` wrapper around every JSON message.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// `data.code` of a success, in every sub-protocol.
pub const OK: u32 = 1;

/// A message whose `data` is still unread.
#[derive(Debug, Deserialize)]
pub struct Envelope<'a> {
    pub action: String,
    #[serde(borrow, default)]
    data: Option<&'a RawValue>,
}

impl<'a> Envelope<'a> {
    pub fn parse(json: &'a [u8]) -> serde_json::Result<Self> {
        serde_json::from_slice(json)
    }

    /// Reads `data`. An absent or null one reads as `{}`.
    pub fn data<T: DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.data.map_or("{}", RawValue::get))
    }
}

/// `prefix`, then the JSON of `action` and `data`.
pub fn encode_after(prefix: &[u8], action: &str, data: &impl Serialize) -> Vec<u8> {
    #[derive(Serialize)]
    struct Outgoing<'a, T> {
        action: &'a str,
        data: &'a T,
    }
    let mut out = prefix.to_vec();
    serde_json::to_writer(&mut out, &Outgoing { action, data })
        .expect("messages have only string keys");
    out
}

pub fn encode(action: &str, data: &impl Serialize) -> Vec<u8> {
    encode_after(&[], action, data)
}

/// The action that answers `action`.
pub fn response_to(action: &str) -> String {
    format!("{action}_resp")
}

/// Finds a message's action by one scan of its bytes, with no parser and no allocation.
///
/// Gives `None` unless every JSON reader must find this same action. Some readers ignore the case
/// of keys and actions, trim them, and let a repeated key win; each would let a request pass for
/// something harmless. So the top-level keys must be unescaped ASCII with one `action` among them, and
/// its value must be lower-case letters, digits and `_`.
pub fn skim_action(json: &[u8]) -> Option<&[u8]> {
    let (mut depth, mut at) = (0_usize, 0);
    let (mut expect_key, mut after_action_key, mut action_keys) = (false, false, 0);
    let mut action = None;
    while let Some(&byte) = json.get(at) {
        at += 1;
        match byte {
            b'{' | b'[' => {
                depth += 1;
                expect_key = depth == 1 && byte == b'{';
            }
            // A streaming reader would stop here, and take what follows for another message.
            b'}' | b']' if depth == 1 && !json[at..].trim_ascii().is_empty() => return None,
            b'}' | b']' => depth = depth.checked_sub(1)?,
            b',' if depth == 1 => expect_key = true,
            b'"' => {
                let text = &json[at..at + string_len(&json[at..])?];
                at += text.len() + 1;
                if depth == 1 && expect_key {
                    if !text.is_ascii() || text.contains(&b'\\') {
                        return None;
                    }
                    action_keys += usize::from(text.eq_ignore_ascii_case(b"action"));
                    (expect_key, after_action_key) = (false, text == b"action");
                } else if depth == 1 && after_action_key {
                    action = Some(text);
                }
            }
            _ => {}
        }
    }
    let is_action_byte = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_');
    action.filter(|action| depth == 0 && action_keys == 1 && action.iter().all(is_action_byte))
}

/// The distance to the quote that closes a string.
fn string_len(rest: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        match rest.get(at)? {
            b'"' => return Some(at),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skims_the_top_level_action_only() {
        for json in [
            r#"{"action":"read_resp","data":{"action":"write","text":"\"action\":\"write\\"}}"#,
            r#" { "data" : [{"a":1},"action"] , "action" : "read_resp" } "#,
        ] {
            assert_eq!(skim_action(json.as_bytes()), Some(&b"read_resp"[..]), "{json}");
        }
    }

    #[test]
    fn finds_no_action_where_readers_could_disagree() {
        for json in [
            r#"{"action":"read_resp","action":"write"}"#,
            r#"{"action":"read_resp","Action":"write"}"#,
            r#"{"action":"read_resp","\u0061ction":"write"}"#,
            r#"{"action":"Write"}"#,
            r#"{"action":" write"}"#,
            r#"{"action":"\u0077rite"}"#,
            r#"{"action":["write"]}"#,
            r#"{"action":"read_resp""#,
            r#"["action","read_resp"]"#,
            r#"{"action":"write"}["read_resp"]"#,
            "}",
            "",
        ] {
            assert_eq!(skim_action(json.as_bytes()), None, "{json}");
        }
    }

    #[test]
    fn absent_data_reads_as_an_empty_object() {
        for json in [r#"{"action":"a"}"#, r#"{"action":"a","data":null}"#] {
            let data: serde_json::Value = Envelope::parse(json.as_bytes()).unwrap().data().unwrap();
            assert_eq!(data, serde_json::json!({}));
        }
    }
}
