//! Whole-system tests, which drive the real `taut` binary. They are one program because linking is slow.

/// Makes each test once for each of the named variants of a site.
macro_rules! variants {
    ([$($variant:ident: $driver:ident, $route:expr;)*] $attributes:tt $name:ident $site:ident $body:block) => {
        mod $name {
            #[allow(unused_imports)]
            use super::*;
            fn run(#[allow(unused_mut)] mut $site: crate::harness::Site) $body
            $(variants!(@one $attributes $variant $driver $route);)*
        }
    };
    (@one [$(#[$attribute:meta])*] $variant:ident $driver:ident $route:expr) => {
        #[test]
        $(#[$attribute])*
        fn $variant() {
            let mut site = crate::harness::Site::new(tautline::Driver::$driver);
            site.route = $route;
            run(site);
        }
    };
}

/// Makes each test twice: on io_uring, where the host allows it, and on epoll.
macro_rules! on_both_drivers {
    ($($(#[$attribute:meta])* fn $name:ident($site:ident) $body:block)*) => {$(
        variants!([io_uring: Auto, None; epoll: Epoll, None;] [$(#[$attribute])*] $name $site $body);
    )*};
}

/// Makes each test for both drivers over TCP, and for both over shared memory.
macro_rules! on_both_drivers_and_routes {
    ($($(#[$attribute:meta])* fn $name:ident($site:ident) $body:block)*) => {$(
        variants!([
            io_uring_tcp: Auto, Some(tautline::Route::Tcp);
            epoll_tcp: Epoll, Some(tautline::Route::Tcp);
            io_uring_shm: Auto, Some(tautline::Route::Shm);
            epoll_shm: Epoll, Some(tautline::Route::Shm);
        ] [$(#[$attribute])*] $name $site $body);
    )*};
}

mod answers;
mod broker;
mod broker_nat;
mod chaos;
mod cluster;
mod command;
mod control_hosts;
mod cores;
mod decoders;
mod descriptors;
mod edge;
mod edge_cores;
mod edge_hosts;
mod edge_publishers;
mod edge_stamps;
mod edge_web;
mod fan_out;
mod faults;
mod grants;
mod hardships;
mod harness;
#[cfg(feature = "kerberos")]
mod kerberos;
mod kernels;
mod library;
mod limits;
mod liveness;
mod names;
mod oidc;
mod operation;
mod permissions;
mod records;
mod relay;
mod released;
mod reload;
mod samples;
mod shm;
mod stamps;
mod streams;
mod xdp;
