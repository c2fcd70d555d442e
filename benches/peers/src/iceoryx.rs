//! iceoryx2: a ping over two publish-subscribe services, with both ends spinning.

use crate::measure::{Trips, ready};
use crate::{Args, Half};
use anyhow::Result;
use iceoryx2::prelude::*;

pub fn run(args: &Args) -> Result<()> {
    set_log_level(LogLevel::Error);
    let node = NodeBuilder::new()
        .signal_handling_mode(SignalHandlingMode::Disabled)
        .create::<ipc::Service>()?;
    let open = |way: &str| {
        let name = ServiceName::new(&format!("tautline-peer/{}/{way}", args.port))?;
        let service = node
            .service_builder(&name)
            .publish_subscribe::<u64>()
            .max_publishers(1)
            .max_subscribers(1);
        anyhow::Ok(service.history_size(0).subscriber_max_buffer_size(1).open_or_create()?)
    };
    let is_echo = args.half == Half::Publisher;
    let (inward, outward) =
        if is_echo { (open("there")?, open("back")?) } else { (open("back")?, open("there")?) };
    let (inward, outward) =
        (inward.subscriber_builder().create()?, outward.publisher_builder().create()?);
    let receive = || loop {
        if let Some(sample) = inward.receive()? {
            return anyhow::Ok(*sample);
        }
    };
    if is_echo {
        ready();
        loop {
            outward.send_copy(receive()?)?;
        }
    }
    let mut trips = Trips::new(args);
    loop {
        trips.next();
        outward.send_copy(1)?;
        receive()?;
    }
}
