//! Whole-system tests, which drive the real `taut` binary. They are one program because linking is slow.

/// Makes each test twice: on io_uring, where the host allows it, and on epoll.
macro_rules! on_both_drivers {
    ($($(#[$attribute:meta])* fn $name:ident($site:ident) $body:block)*) => {$(
        mod $name {
            #[allow(unused_imports)]
            use super::*;
            fn run(#[allow(unused_mut)] mut $site: crate::harness::Site) $body

            #[test]
            $(#[$attribute])*
            fn io_uring() {
                run(crate::harness::Site::new(tautline::Driver::Auto));
            }

            #[test]
            $(#[$attribute])*
            fn epoll() {
                run(crate::harness::Site::new(tautline::Driver::Epoll));
            }
        }
    )*};
}

mod broker;
mod broker_nat;
mod cluster;
mod command;
mod edge;
mod edge_web;
mod faults;
mod grants;
mod harness;
#[cfg(feature = "kerberos")]
mod kerberos;
mod library;
mod oidc;
mod permissions;
mod relay;
mod streams;
mod xdp;
