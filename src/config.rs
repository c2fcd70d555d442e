//! `taut config`

use crate::options::{self, Global};
use crate::output;
use anyhow::{Context, Result};
use std::path::PathBuf;
use tautline_identity::credentials::Credentials;
use tautline_identity::files;
use tautline_identity::settings::{OidcClient, Settings};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Read a settings file and the files that it names, and say what is wrong with them
    Check {
        /// [default: the file of --config or TAUT_CONFIG]
        file: Option<PathBuf>,
    },
}

/// Whether these are a control plane's settings, whose identity is not a client's.
pub fn is_for_control(settings: &Settings) -> bool {
    settings.server.permissions.is_some()
}

/// A client reads these only when it needs a token.
fn check_secrets(oidc: &OidcClient) -> Result<()> {
    for file in [&oidc.client_secret_file, &oidc.refresh_token_file].into_iter().flatten() {
        files::read_secret(file)?;
    }
    if let Some(file) = &oidc.token_file {
        files::read_token(file)?;
    }
    Ok(())
}

pub fn run(global: &Global, Command::Check { file }: &Command) -> Result<()> {
    let named =
        file.clone().or(global.config.clone()).or(std::env::var_os("TAUT_CONFIG").map(Into::into));
    let file = named.unwrap_or_else(|| options::wrong_usage("name a settings file"));
    let settings = Settings::from_file(&file)?;
    let check = || {
        if is_for_control(&settings)
            || settings.identity.key_file.is_none() && settings.identity.service_principal.is_none()
        {
            tautline_control::check(&settings)?;
        }
        if !is_for_control(&settings) {
            Credentials::load(&settings)?;
        }
        if let Some(oidc) = &settings.identity.oidc {
            check_secrets(oidc)?;
        }
        if let Some(object) = &settings.relay.xdp_object {
            std::fs::File::open(object).with_context(|| object.display().to_string())?;
        }
        anyhow::Ok(tautline::internal::load_tls(&settings.edge).map(drop)?)
    };
    check().with_context(|| file.display().to_string())?;
    output::print(&format!("{} is fine\n", file.display()))
}
