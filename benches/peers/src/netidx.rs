//! netidx, anonymous or with Kerberos. Its subscribers keep no last value, which is its faster mode.

use crate::measure::{Meter, Trips, finish};
use crate::{Args, Half, Workload};
use anyhow::Result;
use futures::{StreamExt, channel::mpsc};
use netidx::config::Config;
use netidx::path::Path;
use netidx::publisher::{DesiredAuth, PublisherBuilder, Value};
use netidx::resolver_server::{self, Server};
use netidx::subscriber::{Subscriber, UpdatesFlags};
use serde_json::json;
use std::time::Instant;
use tokio::runtime::Builder;

pub fn run(args: &Args) -> Result<()> {
    let runtime =
        if args.alternative { Builder::new_current_thread() } else { Builder::new_multi_thread() }
            .enable_all()
            .build()?;
    let auth =
        args.kerberos.as_ref().map_or(json!("Anonymous"), |service| json!({ "Krb5": service }));
    let kind = if args.kerberos.is_some() { "Krb5" } else { "Anonymous" };
    let client = json!({ "base": "/", "addrs": [[args.address(), auth]], "default_auth": kind, "default_bind_config": "local" });
    let config = Config::parse(&client.to_string())?;
    let desired = |spn| {
        if args.kerberos.is_some() {
            DesiredAuth::Krb5 { upn: None, spn }
        } else {
            DesiredAuth::Anonymous
        }
    };
    match args.half {
        Half::Server => runtime.block_on(serve(args, auth)),
        Half::Publisher => runtime.block_on(publish(
            args,
            config,
            desired(args.kerberos.as_deref().map(Into::into)),
        )),
        Half::Subscriber => runtime.block_on(subscribe(args, config, desired(None))),
    }
}

fn name(at: usize) -> Path {
    format!("/market/venue{}/SYM{:07}/bid", at % 10, at / 10).into()
}

async fn serve(args: &Args, auth: serde_json::Value) -> Result<()> {
    let realm = args.kerberos.as_ref().and_then(|service| service.split('@').nth(1));
    let perms =
        realm.map_or(json!({}), |realm| json!({ "/": { format!("user@{realm}"): "swlpd" } }));
    let member = json!({ "addr": args.address(), "bind_addr": "127.0.0.1", "auth": auth, "id_map_type": "DoNotMap", "max_connections": 4096 });
    let config = resolver_server::config::Config::parse(
        &json!({ "member_servers": [member], "perms": perms }).to_string(),
    )?;
    let _server = Server::new(config, false, 0).await?;
    crate::measure::ready();
    std::future::pending().await
}

async fn publish(args: &Args, config: Config, auth: DesiredAuth) -> Result<()> {
    let (began, publisher) = (
        Instant::now(),
        PublisherBuilder::new(config).desired_auth(auth).max_clients(4096).build().await?,
    );
    let paths =
        (0..args.paths).map(|at| publisher.publish(name(at), 0.0)).collect::<Result<Vec<_>>>()?;
    let (start, (sender, mut writes)) =
        (publisher.publish("/start".into(), 0.0)?, mpsc::channel(3));
    publisher.writes(start.id(), sender);
    publisher.flushed().await;
    println!("{}", json!({ "publish_seconds": began.elapsed().as_secs_f64() }));
    while let Some(mut requests) = writes.next().await {
        if args.workload != Workload::Ping {
            break;
        }
        let mut batch = publisher.start_batch();
        requests.drain(..).for_each(|request| start.update(&mut batch, request.value));
        batch.commit(None).await;
    }
    // A clone of these shares their bytes.
    let large = match args.value.split(':').next() {
        Some("string") => Some(Value::from("x".repeat(args.value_bytes()))),
        Some("bytes") => Some(Value::Bytes(
            vec![b'x'; args.value_bytes()].into_iter().collect::<bytes::Bytes>().into(),
        )),
        _ => None,
    };
    let mut number = 0.0;
    for some in args.batches() {
        let mut batch = publisher.start_batch();
        for path in some {
            number += 1.0;
            paths[path].update(&mut batch, large.clone().unwrap_or(Value::F64(number)));
        }
        batch.commit(None).await;
        tokio::task::yield_now().await;
    }
    Ok(())
}

async fn subscribe(args: &Args, config: Config, auth: DesiredAuth) -> Result<()> {
    let (began, (sender, mut updates), mut held) =
        (Instant::now(), mpsc::channel(3 * args.subscribers), Vec::new());
    for at in 0..args.subscribers {
        let subscriber = Subscriber::new(config.clone(), auth.clone())?;
        let paths: Vec<_> = (0..args.paths)
            .filter(|&path| args.takes(at, path))
            .map(|path| subscriber.subscribe(name(path)))
            .collect();
        for path in &paths {
            path.wait_subscribed().await?;
        }
        held.push((subscriber, paths));
    }
    if args.workload == Workload::Names {
        finish(json!({ "subscribe_seconds": began.elapsed().as_secs_f64() }));
    }
    let start = held[0].0.subscribe("/start".into());
    start.wait_subscribed().await?;
    held.iter()
        .flat_map(|(_, paths)| paths)
        .chain([&start])
        .for_each(|path| path.updates(UpdatesFlags::STOP_COLLECTING_LAST, sender.clone()));
    for (subscriber, _) in &held {
        subscriber.flush().await;
    }
    let (mut meter, mut trips) = (Meter::new(args), Trips::new(args));
    if args.workload == Workload::Ping {
        loop {
            trips.next();
            start.write(Value::F64(1.0));
            updates.next().await;
        }
    }
    start.write(Value::Null);
    while let Some(batch) = updates.next().await {
        meter.add(batch.len());
    }
    Ok(())
}
