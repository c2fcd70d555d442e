//! The page behind nginx.

use super::{make_certificate, site};
use crate::edge_web::browse;
use crate::harness::{Process, eventually};
use std::net::{TcpListener, TcpStream};
use xtask::shell::{command, project};

const UPGRADE: &str = "proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; \
                       proxy_set_header Connection upgrade;";
const FORWARDED: &str = "proxy_set_header X-Forwarded-Host $http_host;";

fn documented_location() -> String {
    let manual = std::fs::read_to_string(project().join("docs/edge.md")).unwrap();
    let (_, rest) = manual.split_once("```nginx").unwrap();
    rest.split_once("```").unwrap().0.into()
}

#[test]
#[ignore = "needs nginx and Chromium: run `cargo xtask test`"]
fn the_page_works_under_a_prefix_with_the_usual_configurations() {
    let (site, _control) = site();
    let _publisher = site.publish("", "/greeting|string|hello");
    make_certificate(&site, "proxy");
    let listeners = [(); 2].map(|()| TcpListener::bind((&*site.host, 0)).unwrap());
    let [plain, secure] = listeners.map(|listener| listener.local_addr().unwrap());
    // One location below tells the edge nothing of the host.
    let edge = site.edge(&format!("--origin http://{plain}"));
    let upstream = edge.url.split('/').nth(2).unwrap();
    let documented = documented_location().replace("127.0.0.1:8080", upstream);
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let temporary = temporary.map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let configuration = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
        http {{ access_log off; {temporary} server {{
            listen {plain}; listen {secure} ssl;
            ssl_certificate edge.pem; ssl_certificate_key edge.key;
            location / {{ return 404; }}
            {documented}
            location /bare {{ proxy_pass http://{upstream}/; {UPGRADE} {FORWARDED} }}
            location /kept {{ proxy_pass http://{upstream}; {UPGRADE} proxy_set_header Host $http_host; }}
            location ~ ^/a/b/(.*) {{ proxy_pass http://{upstream}/$1; {UPGRADE} }}
        }} }}"
    );
    site.write("nginx.conf", &configuration);
    let _nginx = Process::start(command("nginx -e stderr -c nginx.conf -p").arg(site.file("")));
    eventually("nginx listens", || TcpStream::connect(secure).is_ok());

    let mut browser = Process::start(command("node tests/node/page.js").arg("about:blank"));
    for url in [
        format!("http://{plain}/taut/"),
        format!("https://{secure}/taut"),
        format!("http://{plain}/bare"),
        format!("https://{secure}/bare/"),
        format!("https://{secure}/kept"),
        format!("http://{plain}/a/b/"),
    ] {
        browse(&mut browser, &format!("open {url}"));
        eventually(&format!("{url} is live"), || browse(&mut browser, "text .value") == "hello");
        assert_eq!(browse(&mut browser, "sheets"), "1", "{url}");
    }
    assert!(!browser.has_said("page error"));
    browser.wait().succeeds();
}
