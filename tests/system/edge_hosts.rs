//! The edge on hosts as operators have them.

mod addresses;
mod moves;
mod partitions;
mod proxies;
mod reloads;
mod shares;
mod silence;
mod valve;
mod websocket;
mod writes;

use crate::harness::{Process, Site};
use tautline::Driver;
use xtask::shell::{command, read};

fn site() -> (Site, Process) {
    let mut site = Site::new(Driver::Auto);
    let control = site.start_control("");
    (site, control)
}

/// Writes `edge.pem` and `edge.key`, for the site's address.
fn make_certificate(site: &Site, name: &str) {
    let request = format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
         -addext subjectAltName=IP:{} -keyout edge.key -out edge.pem",
        site.host
    );
    read(command(&request).current_dir(site.file(""))).unwrap();
}
