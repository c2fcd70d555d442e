//! A throw-away Kerberos realm, with a real MIT KDC on loopback.

use crate::shell::{self, read};
use anyhow::{Result, bail};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use tempfile::TempDir;

pub const NAME: &str = "TAUTLINE.TEST";

/// Dropping it stops the KDC and deletes its files.
pub struct Realm {
    kdc: Option<Child>,
    folder: TempDir,
}

impl Realm {
    /// Gives each user a ticket cache of its own, and puts the services' keys into one keytab.
    pub fn start(users: &[&str], services: &[&str]) -> Result<Self> {
        let mut realm =
            Self { kdc: None, folder: tempfile::Builder::new().prefix("taut-realm").tempdir()? };
        let address = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let [database, stash] =
            ["database", "stash"].map(|name| realm.file(name).display().to_string());
        let settings = format!(
            "[libdefaults]\ndefault_realm = {NAME}\ndns_lookup_kdc = false\nrdns = false\nudp_preference_limit = 1\n\
             kdc_timesync = 0\n[realms]\n{NAME} = {{\nkdc = {address}\nkdc_listen = \"\"\nkdc_tcp_listen = {address}\n\
             database_name = {database}\nkey_stash_file = {stash}\n}}\n"
        );
        std::fs::write(realm.file("krb5.conf"), settings)?;
        read(&mut realm.tool("kdb5_util create -s -P throw-away", ""))?;
        for (principal, keytab) in users
            .iter()
            .map(|user| (user, "users.keytab"))
            .chain(services.iter().map(|service| (service, "service.keytab")))
        {
            read(realm.tool("kadmin.local addprinc -randkey", "").arg(principal))?;
            read(realm.tool("kadmin.local ktadd -k", "").arg(realm.file(keytab)).arg(principal))?;
        }
        realm.kdc =
            Some(realm.tool("krb5kdc -n", "").stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
        let deadline = Instant::now() + Duration::from_secs(20);
        for user in users {
            while let Err(cause) =
                read(realm.tool("kinit -k -t", user).arg(realm.file("users.keytab")).arg(user))
            {
                if Instant::now() > deadline {
                    bail!("the KDC gave no ticket: {cause}");
                }
                std::thread::sleep(Duration::from_millis(50));
            }
        }
        Ok(realm)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The variables with which a program holds this user's ticket and the services' keys.
    pub fn environment(&self, user: &str) -> [(&'static str, PathBuf); 5] {
        [
            ("KRB5_CONFIG", self.file("krb5.conf")),
            ("KRB5_KDC_PROFILE", self.file("krb5.conf")),
            ("KRB5CCNAME", self.file(&format!("tickets-{user}"))),
            ("KRB5_KTNAME", self.file("service.keytab")),
            ("KRB5RCACHEDIR", self.folder.path().into()),
        ]
    }

    fn tool(&self, line: &str, user: &str) -> Command {
        let mut command = shell::command(line);
        command.envs(self.environment(user));
        command
    }
}

impl Drop for Realm {
    fn drop(&mut self) {
        if let Some(kdc) = &mut self.kdc {
            let _ = kdc.kill().and_then(|()| kdc.wait());
        }
    }
}
