//! Kerberos 5 through GSSAPI. It only authenticates: the record layer does the sealing.
//!
//! After the usual mutual exchange each side signs the hash of the Noise handshake, which ties both
//! principals to this connection. The client sends its ticket; the server answers with its reply
//! and signature; the client ends with its own signature.

use crate::SettingsError;

pub use imp::{Acceptor, keytab_principal, prover};

/// Refuses, with the remedy, in a build without Kerberos.
pub fn require() -> Result<(), SettingsError> {
    let missing = "this build has no Kerberos; build it with `--features kerberos`";
    if cfg!(feature = "kerberos") { Ok(()) } else { Err(SettingsError(missing.into())) }
}

#[cfg(feature = "kerberos")]
mod imp {
    use libgssapi::context::{ClientCtx, CtxFlags, SecurityContext, ServerCtx};
    use libgssapi::credential::{Cred, CredUsage};
    use libgssapi::error::{Error, MajorFlags};
    use libgssapi::name::Name;
    use libgssapi::oid::{GSS_MECH_KRB5, GSS_NT_KRB5_PRINCIPAL, OidSet};
    use std::time::SystemTime;
    use tautline_protocol::handshake::{Identity, Proof, Prover, Verdict};
    use tautline_protocol::message::hello::Mechanism;
    use tautline_protocol::message::{Code, Refusal};

    /// The client's side, with the user's ticket cache.
    pub fn prover(service: &str) -> Box<dyn Prover> {
        Box::new(Initiator { service: service.into(), context: None, satisfied: false })
    }

    /// The first principal in the service keytab.
    pub fn keytab_principal() -> Option<String> {
        let credential = Cred::acquire(
            None,
            None,
            CredUsage::Accept,
            Some(&OidSet::singleton(GSS_MECH_KRB5).ok()?),
        );
        Some(String::from_utf8_lossy(&credential.ok()?.name().ok()?.display_name().ok()?).into())
    }

    struct Initiator {
        service: String,
        context: Option<ClientCtx>,
        satisfied: bool,
    }

    impl Initiator {
        fn start(&mut self) -> Result<Vec<u8>, Error> {
            let flags = CtxFlags::GSS_C_MUTUAL_FLAG | CtxFlags::GSS_C_INTEG_FLAG;
            let context = ClientCtx::new(None, name(&self.service)?, flags, Some(GSS_MECH_KRB5));
            Ok(self
                .context
                .insert(context)
                .step(None, None)?
                .map_or(Vec::new(), |token| token.to_vec()))
        }
    }

    impl Prover for Initiator {
        fn mechanism(&self) -> Mechanism {
            Mechanism::Kerberos
        }

        fn step(&mut self, binding: &[u8], token: &[u8]) -> Result<Vec<u8>, Refusal> {
            let Some(context) = &mut self.context else {
                return self.start().map_err(|error| explain(error, &self.service));
            };
            let parts = token.split_first_chunk().and_then(|(length, rest)| {
                rest.split_at_checked(u32::from_le_bytes(*length) as usize)
            });
            let (reply, signature) =
                parts.ok_or_else(|| refuse("the server's reply is cut short"))?;
            let signed = context
                .step(Some(reply), None)
                .and_then(|_| context.verify_mic(&[b"server", binding].concat(), signature))
                .and_then(|()| context.get_mic(&[b"client", binding].concat()))
                .map_err(|error| explain(error, &self.service))?;
            self.satisfied = context.is_complete();
            Ok(signed.to_vec())
        }

        fn is_satisfied(&self) -> bool {
            self.satisfied
        }
    }

    /// The server's side for one connection, with the service's keytab.
    pub struct Acceptor {
        service: String,
        context: Option<ServerCtx>,
    }

    impl Acceptor {
        pub fn new(service: &str) -> Self {
            Self { service: service.into(), context: None }
        }

        /// Checks that the keytab holds the service's key.
        pub fn check(&self) -> Result<(), Refusal> {
            self.credential().map(drop).map_err(|error| {
                refuse(format!(
                    "the keytab (KRB5_KTNAME) has no usable key for {}: {error}",
                    self.service
                ))
            })
        }

        fn credential(&self) -> Result<Cred, Error> {
            let mechanisms = OidSet::singleton(GSS_MECH_KRB5)?;
            Cred::acquire(Some(&name(&self.service)?), None, CredUsage::Accept, Some(&mechanisms))
        }

        pub fn step(&mut self, proof: &Proof<'_>) -> Result<Verdict, Refusal> {
            if proof.key.is_none() {
                return Err(refuse("it needs a sealed connection"));
            }
            self.advance(proof).map_err(|error| explain(error, &self.service))
        }

        fn advance(&mut self, proof: &Proof<'_>) -> Result<Verdict, Error> {
            if let Some(context) = &mut self.context {
                context.verify_mic(&[b"client", proof.binding].concat(), proof.token)?;
                let principal =
                    String::from_utf8_lossy(&context.source_name()?.display_name()?).into();
                let expires = Some(SystemTime::now() + context.lifetime()?);
                return Ok(Verdict::Accept(Identity { principal, expires, ..Identity::default() }));
            }
            let mut context = ServerCtx::new(Some(self.credential()?));
            let reply = context.step(proof.token, None)?.map_or(Vec::new(), |token| token.to_vec());
            let signature = context.get_mic(&[b"server", proof.binding].concat())?;
            self.context = Some(context);
            Ok(Verdict::Challenge(
                [&(reply.len() as u32).to_le_bytes()[..], &reply, &signature].concat(),
            ))
        }
    }

    fn name(principal: &str) -> Result<Name, Error> {
        Name::new(principal.as_bytes(), Some(GSS_NT_KRB5_PRINCIPAL))
    }

    fn refuse(cause: impl std::fmt::Display) -> Refusal {
        Refusal::new(Code::Unauthenticated, format!("Kerberos: {cause}"))
    }

    /// The numbers are offsets into krb5's error table, as `krb5.h` lists them.
    fn explain(error: Error, service: &str) -> Refusal {
        let cause = match (error.minor as i32).wrapping_sub(-1_765_328_384) {
            33 | 37 => {
                "clock skew is too great; synchronise the clocks of both hosts and the KDC".into()
            }
            32 => "the ticket has expired; run `kinit`".into(),
            7 => format!("wrong principal: the KDC does not know {service}"),
            31 | 35 | 41 | 44 | 45 | 144 | 181 => {
                format!("wrong principal: the server holds the key of {service}")
            }
            156 => "the KDC cannot be reached".into(),
            _ if error.major.bits() & 0xff_0000 == MajorFlags::GSS_S_NO_CRED.bits() => {
                "no ticket; run `kinit`".into()
            }
            141 | 195 => "no ticket; run `kinit`".into(),
            _ => "the exchange failed".to_owned(),
        };
        refuse(format!(
            "{cause} ({})",
            error.to_string().split_whitespace().collect::<Vec<_>>().join(" ")
        ))
    }
}

/// Without the feature, [`require`] has refused the settings before any of this could run.
#[cfg(not(feature = "kerberos"))]
mod imp {
    use tautline_protocol::handshake::{Proof, Prover, Verdict};
    use tautline_protocol::message::hello::Mechanism;
    use tautline_protocol::message::{Code, Refusal};

    pub fn prover(_service: &str) -> Box<dyn Prover> {
        Box::new(Acceptor)
    }

    pub fn keytab_principal() -> Option<String> {
        None
    }

    pub struct Acceptor;

    impl Acceptor {
        pub fn new(_service: &str) -> Self {
            Self
        }

        pub fn check(&self) -> Result<(), Refusal> {
            super::require().map_err(|cause| Refusal::new(Code::Unsupported, cause))
        }

        pub fn step(&mut self, _: &Proof<'_>) -> Result<Verdict, Refusal> {
            self.check().map(|()| Verdict::Challenge(Vec::new()))
        }
    }

    impl Prover for Acceptor {
        fn mechanism(&self) -> Mechanism {
            Mechanism::Kerberos
        }

        fn step(&mut self, _: &[u8], _: &[u8]) -> Result<Vec<u8>, Refusal> {
            self.check().map(|()| Vec::new())
        }
    }
}
