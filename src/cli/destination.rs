//! Where `send` and `get` put things, as the command line writes it.

use std::path::Path;

use super::remote::Remote;

/// The folder that entries land in.
#[derive(Clone)]
pub struct Destination {
    /// `NODE:`, `SCHEME://HOST/`, or nothing for a local folder.
    prefix: String,
    folder: String,
}

impl Destination {
    pub fn remote(Remote { node, path }: &Remote) -> Self {
        Self { prefix: format!("{node}:"), folder: path.clone() }
    }

    /// `target` is `HOST[/DIR]`.
    pub fn url(scheme: &str, target: &str) -> Self {
        let (host, folder) = target.split_once('/').unwrap_or((target, ""));
        Self { prefix: format!("{scheme}://{host}/"), folder: folder.into() }
    }

    pub fn local(folder: &Path) -> Self {
        let folder =
            if folder.as_os_str().is_empty() { ".".into() } else { folder.to_string_lossy() };
        Self { prefix: String::new(), folder: folder.into() }
    }

    pub fn folder(&self) -> String {
        format!("{}{}", self.prefix, self.folder)
    }

    /// The path of `name` in the folder.
    pub fn child(&self, name: &str) -> String {
        let slash = if self.folder.is_empty() || self.folder.ends_with('/') { "" } else { "/" };
        format!("{}{slash}{name}", self.folder())
    }

    /// If the folder's name looks meant for the file `source`: the folder above it, and that name.
    pub fn as_new_name_of(&self, source: &str) -> Option<(String, &str)> {
        let (above, name) = self.folder.split_at(self.folder.rfind('/').map_or(0, |at| at + 1));
        let above = Some(format!("{}{above}", self.prefix)).filter(|it| !it.is_empty());
        looks_like_a_new_name(name, source).then(|| (above.unwrap_or(".".into()), name))
    }
}

/// Folders have dots in their names too, so only a likeness to the file's own name counts.
fn looks_like_a_new_name(name: &str, source: &str) -> bool {
    let (stem, extension) = (Path::new(source).file_stem(), Path::new(source).extension());
    let same_extension =
        |its: &std::ffi::OsStr| extension.is_some_and(|it| it.eq_ignore_ascii_case(its));
    let same_stem = [stem, Some(source.as_ref())].contains(&Path::new(name).file_stem());
    !name.is_empty()
        && !name.ends_with('.')
        && (name == source
            || Path::new(name).extension().is_some_and(|it| same_stem || same_extension(it)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_folder_named_like_the_file_is_taken_for_a_new_name() {
        let meant =
            |folder: &str| Destination::local(folder.as_ref()).as_new_name_of("a.txt").is_some();
        assert!(["b.txt", "in/B.TXT", "a.txt", "a.bak", "a.txt.old"].into_iter().all(meant));
        assert!(
            !["backup", "a", "b.txt/", "v1.2", "example.com", ".txt", ".", ".."]
                .into_iter()
                .any(meant)
        );
    }
}
