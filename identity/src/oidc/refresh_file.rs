//! The file of a refresh token. One that rotates works once, so its successor must not be lost.

use crate::{SettingsError, files};
use parking_lot::RwLock;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::{Once, OnceLock};
use zeroize::Zeroizing;

/// Held for reading from the use of a refresh token until its successor is saved.
static IN_USE: RwLock<()> = RwLock::new(());
static BEFORE_FIRST_REFRESH: OnceLock<fn()> = OnceLock::new();

pub(super) struct RefreshFile {
    path: PathBuf,
    unsaved: Option<Unsaved>,
}

/// A token that could not be written. It stands in for as long as the file holds the spent one.
struct Unsaved {
    spent: Zeroizing<String>,
    successor: Zeroizing<String>,
}

impl RefreshFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, unsaved: None }
    }

    /// Lends the token to `exchange`, which gives its outcome and any new refresh token. Meanwhile
    /// other processes wait for the file, and this one does not exit.
    pub fn spend<T>(
        &mut self,
        exchange: impl FnOnce(&str) -> (T, Option<Zeroizing<String>>),
    ) -> Result<T, SettingsError> {
        // A link is followed, so that all who share the file lock and replace the same one.
        let path = self.path.canonicalize().map_err(|cause| files::in_file(&self.path, cause))?;
        let _alone = lock(&path).inspect_err(|cause| {
            tracing::warn!("cannot lock {}", files::in_file(&path, cause));
        });
        let stored = files::read_secret(&path)?;
        let unsaved = self.unsaved.take().filter(|unsaved| unsaved.spent == stored);
        let token = unsaved.map_or_else(|| stored.clone(), |unsaved| unsaved.successor);

        delay_exit_while_in_use();
        let _in_use = IN_USE.read();
        let (outcome, successor) = exchange(&token);
        let successor = successor.unwrap_or(token);
        if successor != stored
            && let Err(cause) = replace(&path, &successor).or_else(|_| overwrite(&path, &successor))
        {
            tracing::error!(
                "the issuer rotated the refresh token, and the new one cannot be saved, so it is \
                 lost if this process ends: {}",
                files::in_file(&path, cause)
            );
            self.unsaved = Some(Unsaved { spent: stored, successor });
        }
        Ok(outcome)
    }
}

/// Has `prepare` called before this process first spends a refresh token, if it ever does.
pub fn before_first_refresh(prepare: fn()) {
    BEFORE_FIRST_REFRESH.get_or_init(|| prepare);
}

/// For a process that is ending: waits until its refresh tokens are saved, and lets none be spent again.
pub fn finish_refreshing() {
    static FINISHED: Once = Once::new();
    FINISHED.call_once(|| std::mem::forget(IN_USE.write()));
}

/// A short program may be done, or give up, while the issuer's reply is on its way.
#[allow(unsafe_code)]
fn delay_exit_while_in_use() {
    extern "C" fn wait() {
        finish_refreshing();
    }
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| {
        // SAFETY: `wait` does not unwind or exit, and uses only statics that are never dropped.
        unsafe { libc::atexit(wait) };
        if let Some(prepare) = BEFORE_FIRST_REFRESH.get() {
            prepare();
        }
    });
}

/// The folder is locked because the file itself is replaced.
fn lock(file: &Path) -> io::Result<File> {
    let locked = File::open(file.with_file_name(".")).or_else(|_| File::open(file))?;
    locked.lock()?;
    Ok(locked)
}

/// In one step, so that a crash leaves one token or the other. The owner and the mode stay.
fn replace(path: &Path, token: &str) -> io::Result<()> {
    let old = path.metadata()?;
    let draft = path.with_added_extension("new");
    let _ = std::fs::remove_file(&draft);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    let mut fill = || {
        // Only root can give a file away. Anyone else keeps it private.
        if fchown(&file, Some(old.uid()), Some(old.gid())).is_ok() {
            file.set_permissions(old.permissions())?;
        }
        writeln!(file, "{token}")?;
        file.sync_all()?;
        std::fs::rename(&draft, path)
    };
    fill().inspect_err(|_| drop(std::fs::remove_file(&draft)))?;
    File::open(path.with_file_name("."))?.sync_all()
}

/// For a file that is mounted by itself, or whose folder is closed or full.
fn overwrite(path: &Path, token: &str) -> io::Result<()> {
    let line = Zeroizing::new(format!("{token}\n"));
    let mut file = OpenOptions::new().write(true).open(path)?;
    file.write_all(line.as_bytes())?;
    file.set_len(line.len() as u64)?;
    file.sync_all()
}
