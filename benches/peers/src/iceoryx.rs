//! iceoryx2, with both ends spinning.
//!
//! A ping takes two publish-subscribe services, or with `--alternative` one of requests and responses.

use crate::measure::{Delays, Trips, ready};
use crate::{Args, Half, Workload};
use anyhow::{Result, bail};
use iceoryx2::port::subscriber::Subscriber;
use iceoryx2::prelude::*;
use iceoryx2::service::port_factory::publish_subscribe::PortFactory as Topic;

/// A subscriber that stalls finds this many probes waiting, and then the publisher waits too.
const QUEUED_PROBES: usize = 1024;

pub fn run(args: &Args) -> Result<()> {
    set_log_level(LogLevel::Error);
    let node = NodeBuilder::new()
        .signal_handling_mode(SignalHandlingMode::Disabled)
        .create::<ipc::Service>()?;
    match args.workload {
        Workload::Latency => latency(args, &node),
        Workload::Ping if args.alternative => request(args, &node),
        Workload::Ping => ping(args, &node),
        _ => bail!("iceoryx2 runs only latency and ping"),
    }
}

fn name(args: &Args, way: &str) -> Result<ServiceName> {
    Ok(ServiceName::new(&format!("tautline-peer/{}/{way}", args.port))?)
}

fn topic(
    node: &Node<ipc::Service>,
    name: &ServiceName,
    queued: usize,
) -> Result<Topic<ipc::Service, u64, ()>> {
    Ok(node
        .service_builder(name)
        .publish_subscribe::<u64>()
        .max_publishers(1)
        .max_subscribers(1)
        .history_size(0)
        .subscriber_max_buffer_size(queued)
        .enable_safe_overflow(queued == 1)
        .open_or_create()?)
}

fn receive(subscriber: &Subscriber<ipc::Service, u64, ()>) -> Result<u64> {
    loop {
        if let Some(sample) = subscriber.receive()? {
            return Ok(*sample);
        }
    }
}

fn latency(args: &Args, node: &Node<ipc::Service>) -> Result<()> {
    let topic = topic(node, &name(args, "probes")?, QUEUED_PROBES)?;
    if args.half == Half::Publisher {
        let publisher = topic.publisher_builder().create()?;
        ready();
        let mut pacer = args.pacer();
        loop {
            publisher.send_copy(pacer.next_probe())?;
        }
    }
    let subscriber = topic.subscriber_builder().create()?;
    let mut delays = Delays::new(args);
    loop {
        // The sample is given back only after the clock has been read.
        if let Some(sample) = subscriber.receive()? {
            delays.add(*sample);
        }
    }
}

fn ping(args: &Args, node: &Node<ipc::Service>) -> Result<()> {
    let there = topic(node, &name(args, "there")?, 1)?;
    let back = topic(node, &name(args, "back")?, 1)?;
    if args.half == Half::Publisher {
        let inward = there.subscriber_builder().create()?;
        let outward = back.publisher_builder().create()?;
        ready();
        loop {
            outward.send_copy(receive(&inward)?)?;
        }
    }
    let inward = back.subscriber_builder().create()?;
    let outward = there.publisher_builder().create()?;
    let mut trips = Trips::new(args);
    loop {
        trips.next();
        outward.send_copy(1)?;
        receive(&inward)?;
    }
}

fn request(args: &Args, node: &Node<ipc::Service>) -> Result<()> {
    let service = node
        .service_builder(&name(args, "requests")?)
        .request_response::<u64, u64>()
        .max_clients(1)
        .max_servers(1)
        .open_or_create()?;
    if args.half == Half::Publisher {
        let server = service.server_builder().create()?;
        ready();
        loop {
            if let Some(request) = server.receive()? {
                request.send_copy(*request)?;
            }
        }
    }
    let client = service.client_builder().create()?;
    let mut trips = Trips::new(args);
    loop {
        trips.next();
        let pending = client.send_copy(1)?;
        while pending.receive()?.is_none() {}
    }
}
