//! netidx, anonymous or with Kerberos. Its subscribers keep no last value, which is its faster mode.

use crate::measure::{Delays, Meter, Trips, finish};
use crate::schedule::{self, Cursor, Kind};
use crate::{Args, Half, Workload};
use anyhow::Result;
use futures::{StreamExt, channel::mpsc};
use netidx::config::Config;
use netidx::path::Path;
use netidx::publisher::{DesiredAuth, Publisher, PublisherBuilder, Val, Value};
use netidx::resolver_server::{self, Server};
use netidx::subscriber::{Event, Subscriber, UpdatesFlags};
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
    let began = Instant::now();
    let publisher =
        PublisherBuilder::new(config).desired_auth(auth).max_clients(4096).build().await?;
    let paths =
        (0..args.paths()).map(|at| publisher.publish(name(at), 0.0)).collect::<Result<Vec<_>>>()?;
    let start = publisher.publish("/start".into(), 0.0)?;
    let (sender, mut writes) = mpsc::channel(3);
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
    if args.workload == Workload::Latency {
        send_probes(args, &publisher, &start).await
    } else {
        send_stream(args, &publisher, &paths).await
    }
}

async fn send_probes(args: &Args, publisher: &Publisher, path: &Val) -> Result<()> {
    let mut pacer = args.pacer();
    loop {
        // Tokio's own timers are too coarse, and its thread must stay free to send.
        let waiting = tokio::task::spawn_blocking(move || {
            pacer.wait();
            pacer
        });
        pacer = waiting.await?;
        let mut batch = publisher.start_batch();
        path.update(&mut batch, pacer.probe());
        batch.commit(None).await;
    }
}

async fn send_stream(args: &Args, publisher: &Publisher, paths: &[Val]) -> Result<()> {
    let steps = args.stream.steps();
    let mut cursor = Cursor::new(&steps);
    let text = "x".repeat(args.value_bytes());
    let long = if steps[0].kind == Kind::Bytes {
        Value::from(bytes::Bytes::from(text))
    } else {
        Value::from(text)
    };
    loop {
        let mut batch = publisher.start_batch();
        for _ in 0..args.stream.batch {
            let step = cursor.advance();
            paths[step.path as usize].update(&mut batch, value(step.kind, cursor.number, &long));
        }
        batch.commit(None).await;
        tokio::task::yield_now().await;
    }
}

#[inline(always)]
fn value(kind: Kind, number: u64, long: &Value) -> Value {
    match kind {
        Kind::Bool => schedule::flag(number).into(),
        Kind::U8 => Value::U8(number as u8),
        Kind::I8 => Value::I8(number as i8),
        Kind::U16 => Value::U16(number as u16),
        Kind::I16 => Value::I16(number as i16),
        Kind::U32 => Value::U32(number as u32),
        Kind::I32 => Value::I32(number as i32),
        Kind::U64 => Value::U64(number),
        Kind::I64 => Value::I64(number as i64),
        Kind::F32 => Value::F32(schedule::float(number) as f32),
        Kind::F64 => Value::F64(schedule::float(number)),
        Kind::Decimal => schedule::decimal(number).into(),
        Kind::DateTime => chrono::DateTime::<chrono::Utc>::from(schedule::datetime(number)).into(),
        Kind::Duration => schedule::duration(number).into(),
        Kind::ShortString => schedule::short_string(number).into(),
        Kind::Record => {
            // An array has no names, and is the cheapest that netidx has.
            let quote = schedule::quote(number);
            let fields = [
                Value::F64(quote.bid),
                Value::F64(quote.ask),
                Value::U32(quote.bid_size),
                Value::U32(quote.ask_size),
                Value::U64(quote.sequence),
            ];
            Value::Array(fields.into())
        }
        // A clone shares its bytes.
        Kind::String | Kind::Bytes => long.clone(),
    }
}

async fn subscribe(args: &Args, config: Config, auth: DesiredAuth) -> Result<()> {
    let began = Instant::now();
    let (sender, mut updates) = mpsc::channel(3 * args.subscribers);
    let mut held = Vec::new();
    for at in 0..args.subscribers {
        let subscriber = Subscriber::new(config.clone(), auth.clone())?;
        let paths: Vec<_> = (0..args.paths())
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
    if args.workload == Workload::Ping {
        let mut trips = Trips::new(args);
        loop {
            trips.next();
            start.write(Value::F64(1.0));
            updates.next().await;
        }
    }
    start.write(Value::Null);
    if args.workload == Workload::Latency {
        let mut delays = Delays::new(args);
        while let Some(batch) = updates.next().await {
            for (_, event) in batch.iter() {
                if let Event::Update(Value::U64(probe)) = event {
                    delays.add(*probe);
                }
            }
        }
    }
    let mut meter = Meter::new(args);
    while let Some(batch) = updates.next().await {
        meter.add(batch.len() as u64);
    }
    Ok(())
}
