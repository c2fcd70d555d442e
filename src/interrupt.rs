//! Ctrl-C and SIGTERM for a command that would simply die of them. A refresh token that is on its way
//! from the issuer is saved first.

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use tautline_identity::oidc;

static HAS_OWN_HANDLER: AtomicBool = AtomicBool::new(false);

/// From now on the command answers these signals itself. Its exit still waits for a refresh token.
pub fn take_over(signals: &[i32]) -> io::Result<Signals> {
    let caught = Signals::new(signals)?;
    HAS_OWN_HANDLER.store(true, SeqCst);
    Ok(caught)
}

/// A command without a refresh token catches nothing.
pub fn spare_refresh_tokens() {
    oidc::before_first_refresh(|| {
        if let Err(cause) = catch() {
            tracing::warn!("a signal could lose the refresh token: {cause}");
        }
    });
}

fn catch() -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    std::thread::Builder::new().name("taut-signals".into()).spawn(move || {
        let mut signals = signals.forever();
        let Some(first) = signals.next().filter(|_| !HAS_OWN_HANDLER.load(SeqCst)) else { return };
        std::thread::spawn(move || {
            oidc::finish_refreshing();
            emulate_default_handler(first)
        });
        // Whoever asks twice does not want to wait.
        if let Some(second) = signals.next() {
            let _ = emulate_default_handler(second);
        }
    })?;
    Ok(())
}
