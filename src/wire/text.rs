//! Text from peers, made safe to show.

use std::borrow::Cow;

/// Escapes control characters and text-direction overrides, so that a name or message from a peer
/// can neither drive a terminal nor forge a log line.
pub fn printable(text: &str) -> Cow<'_, str> {
    let unsafe_to_show =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(unsafe_to_show) {
        return Cow::Borrowed(text);
    }
    let mut shown = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if unsafe_to_show(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    Cow::Owned(shown)
}

#[cfg(test)]
mod tests {
    use super::printable;

    #[test]
    fn escapes_controls_and_keeps_other_text() {
        assert_eq!(printable("文件 🙂 'a'"), "文件 🙂 'a'");
        assert_eq!(printable("a\x1b[2J\nb\u{202e}"), r"a\u{1b}[2J\nb\u{202e}");
    }
}
