//! Reading users' files, and keeping the secret ones private.

mod privacy;

use crate::SettingsError;
use privacy::Privacy;
use serde::de::DeserializeOwned;
use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use tautline_protocol::encoding::decode_file;
use tautline_protocol::key::SecretKey;
use tautline_protocol::printable::Printable;
use zeroize::Zeroizing;

const FILE_BYTES: u64 = 64 << 20;

/// An error that starts with the name of its file.
pub fn in_file(path: &Path, cause: impl Display) -> SettingsError {
    SettingsError(format!("{}: {cause}", Printable(&path.to_string_lossy())))
}

fn read(path: &Path, privacy: Privacy) -> Result<String, SettingsError> {
    let file = File::open(path).map_err(|cause| {
        if cause.kind() == ErrorKind::PermissionDenied && privacy != Privacy::Public {
            return in_file(path, format!("{cause}; {}", privacy::advice_when_denied()));
        }
        in_file(path, cause)
    })?;
    privacy::check(&file, privacy).map_err(|cause| in_file(path, cause))?;
    let mut bytes = Zeroizing::new(Vec::new());
    file.take(FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|cause| in_file(path, cause))?;
    if bytes.len() as u64 > FILE_BYTES {
        return Err(in_file(
            path,
            format!("it is larger than the limit of {} MiB", FILE_BYTES >> 20),
        ));
    }
    decode_file(&bytes).map_err(|(line, cause)| in_file(path, format!("line {line}: {cause}")))
}

/// A text file in any encoding that people save in.
pub fn read_text(path: &Path) -> Result<String, SettingsError> {
    read(path, Privacy::Public)
}

fn read_trimmed(path: &Path, privacy: Privacy) -> Result<Zeroizing<String>, SettingsError> {
    let text = Zeroizing::new(read(path, privacy)?);
    Ok(Zeroizing::new(text.trim().to_owned()))
}

/// A secret, from a file that only its owner may use, or also a group that it was given to.
pub fn read_secret(path: &Path) -> Result<Zeroizing<String>, SettingsError> {
    read_trimmed(path, Privacy::Secret)
}

/// As [`read_secret`], for a token that the platform mounts and replaces.
pub fn read_token(path: &Path) -> Result<Zeroizing<String>, SettingsError> {
    read_trimmed(path, Privacy::Token)
}

pub fn read_key(path: &Path) -> Result<SecretKey, SettingsError> {
    SecretKey::from_text(&read_secret(path)?).map_err(|cause| in_file(path, cause))
}

/// Writes a file that must not exist yet. With `private`, only its owner may use it.
pub fn create(path: &Path, text: &str, private: bool) -> Result<(), SettingsError> {
    let mode = if private { 0o600 } else { 0o644 };
    let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    file.and_then(|mut file| writeln!(file, "{}", text.trim_end()).and_then(|()| file.sync_all()))
        .map_err(|cause| in_file(path, cause))
}

/// The number of the line on which the byte at `offset` stands.
pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// Parses TOML. An error gives its line but does not quote it, since the wrong file may be a secret.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    toml::from_str(text).map_err(|error| {
        let line = line_of(text, error.span().map_or(0, |span| span.start));
        let whole = text.lines().nth(line - 1).unwrap_or_default();
        format!("line {line}: {}", Printable(&explain(error.message().trim(), whole)))
    })
}

/// The one of `known` that `given` is most likely a slip for.
pub fn closest<'a>(given: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let given = given.to_lowercase().replace('-', "_");
    let scored = known
        .map(|name| (strsim::jaro_winkler(&given, name), name))
        .filter(|&(likeness, _)| likeness > 0.8);
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}

/// Puts serde's message into a user's words, with what to write instead in `line`.
fn explain(message: &str, line: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown field")
        && let Some(given) = names.next()
        && let Some(meant) = closest(given, names)
    {
        return format!("unknown field `{given}`; did you mean `{meant}`?");
    }
    let code = line.split('#').next().unwrap_or_default();
    let pasted = [
        ("“”‘’", "curly quotes; use straight ones"),
        ("\u{a0}", "a no-break space; use a plain one"),
        ("`", "a Markdown fence; take it out"),
    ];
    if let Some((_, what)) =
        pasted.into_iter().find(|(marks, _)| code.contains(|c| marks.contains(c)))
    {
        return format!("it has {what} ({message})");
    }
    let advice = match message.rsplit_once("expected ").map(|(_, expected)| expected) {
        Some("usize" | "u32") => "a whole number without quotes or a unit, such as 65536",
        Some("a boolean") => "true or false, without quotes",
        Some("a sequence") => "a list in square brackets",
        _ if message.contains("socket address") => {
            return format!("{message}; use an IP address and a port, such as \"10.0.0.1:4747\"");
        }
        _ => return message.into(),
    };
    format!("{}expected {advice}", message.rsplit_once("expected ").map_or("", |(start, _)| start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_file_is_private_and_never_overwritten() {
        let dir = tempfile::tempdir().unwrap();
        let (key, private, public) =
            (SecretKey::generate(), dir.path().join("a"), dir.path().join("b"));
        create(&private, &key.to_text(), true).unwrap();
        assert_eq!(read_key(&private).unwrap().public(), key.public());
        assert!(create(&private, "other", true).unwrap_err().0.contains("exists"));
        create(&public, &key.to_text(), true).unwrap();
        std::fs::set_permissions(&public, std::os::unix::fs::PermissionsExt::from_mode(0o640))
            .unwrap();
        assert!(read_key(&public).unwrap_err().0.contains("chmod 600"));
    }
}
