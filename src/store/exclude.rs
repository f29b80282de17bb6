//! The user's patterns for what to leave out, with the rules of gitignore.

use std::sync::Arc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::wire::file::{Code, Fault};

/// The default leaves out nothing.
#[derive(Clone, Debug, Default)]
pub struct Patterns(Option<Arc<Gitignore>>);

/// The crate takes braces for alternatives, and git does not.
fn with_literal_braces(line: &str) -> String {
    let (mut text, mut is_escaped) = (String::new(), false);
    for c in line.chars() {
        text.extend((matches!(c, '{' | '}') && !is_escaped).then_some('\\').into_iter().chain([c]));
        is_escaped = c == '\\' && !is_escaped;
    }
    text
}

impl Patterns {
    pub fn new(lines: &[String]) -> Result<Self, Fault> {
        let invalid = |error| Fault::new(Code::INVALID, format!("a pattern is invalid: {error}"));
        let mut builder = GitignoreBuilder::new(".");
        for line in lines {
            builder.add_line(None, &with_literal_braces(line)).map_err(invalid)?;
        }
        Ok(Self(
            (!lines.is_empty())
                .then(|| builder.build())
                .transpose()
                .map_err(invalid)?
                .map(Arc::new),
        ))
    }

    /// What could not be inspected may be a file or a folder, and is left out only if both would be.
    pub fn excludes_entry(&self, path: &str, is_folder: Option<bool>) -> bool {
        [true, false].iter().all(|it| self.excludes(path, is_folder.unwrap_or(*it)))
    }

    /// Whether `path`, within a folder that the user named, or a folder above it is left out.
    pub fn excludes(&self, path: &str, is_folder: bool) -> bool {
        let Some(patterns) = &self.0 else { return false };
        let above = path.match_indices('/').map(|(at, _)| (&path[..at], true));
        above.chain([(path, is_folder)]).any(|it| patterns.matched(it.0, it.1).is_ignore())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_mean_what_they_do_to_git() {
        let lines = ["# note", "*.o", "!keep.o", "/top", "build/", "!build/x", "a/**/z", "{b,c}"];
        let patterns = Patterns::new(&lines.map(String::from)).unwrap();
        let out =
            ["x.o", "d/.o", "top", "top/f", "d/build/f", "build/x", "a/z", "a/b/c/z", "{b,c}"];
        let kept = ["# note", "d/keep.o", "d/top", "build", "d/a/z", "b", "x.O"];
        assert_eq!(out.map(|path| patterns.excludes(path, false)), [true; 9]);
        assert!(!patterns.excludes_entry("build", None) && patterns.excludes_entry("top", None));
        assert_eq!(kept.map(|path| patterns.excludes(path, false)), [false; 7]);
    }
}
