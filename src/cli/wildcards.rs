//! Wildcards in remote paths, which no shell here can expand.

use globset::GlobBuilder;

use crate::wire::file::Name;
use crate::{ErrorKind, Kind, Node, NodeId, Result};

fn has_wildcard(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

/// The names in `folder` that one part of a path stands for. An entry of that very name wins.
fn matching(
    node: &Node,
    (id, folder): (NodeId, &str),
    part: &str,
    is_last: bool,
) -> Result<Vec<String>> {
    let literal_braces = part.replace('{', "[{]").replace('}', "[}]");
    let glob = GlobBuilder::new(&literal_braces).backslash_escape(true).build().ok();
    let glob = glob.filter(|_| has_wildcard(part)).map(|glob| glob.compile_matcher());
    let (mut names, mut is_there) = (Vec::new(), false);
    let listed = node.entries(id, &format!("./{folder}"), false, |entry| {
        is_there |= entry.path == part;
        let is_hidden = entry.path.starts_with('.') && !part.starts_with('.');
        let suits = if is_last { entry.kind != Kind::Partial } else { entry.kind == Kind::Dir };
        let is_name = Name::parse(&entry.path).is_ok();
        if suits
            && is_name
            && !is_hidden
            && glob.as_ref().is_some_and(|glob| glob.is_match(&entry.path))
        {
            names.push(entry.path);
        }
    });
    names.sort_unstable();
    match listed {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Ok(if is_there { vec![part.into()] } else { names }),
    }
}

/// The paths that `path` stands for. If there are none it stands for itself, as in a shell.
pub fn expand(node: &Node, id: NodeId, path: &str) -> Result<Vec<String>> {
    if !has_wildcard(path) || path.starts_with('/') || node.stat(id, path).is_ok() {
        return Ok(vec![path.into()]);
    }
    let parts = Vec::from_iter(path.split('/').filter(|part| !matches!(*part, "" | ".")));
    let fixed = parts.iter().take_while(|part| !has_wildcard(part)).count();
    let mut found = vec![parts[..fixed].iter().map(|part| format!("{part}/")).collect::<String>()];
    for (index, part) in parts.iter().enumerate().skip(fixed) {
        let is_last = index + 1 == parts.len();
        for folder in std::mem::take(&mut found) {
            // A slash at the end asks for folders alone.
            for name in matching(node, (id, &folder), part, is_last && !path.ends_with('/'))? {
                found.push(format!("{folder}{name}{}", if is_last { "" } else { "/" }));
            }
        }
    }
    Ok(if found.is_empty() { vec![path.into()] } else { found })
}
