//! The lowest latency: this thread runs the core itself and never sleeps. It prints ten updates.
//! Start `taut control` first, and publish something under /market.

use tautline::{Config, Event, Idle, Reactor, Subscriber};

fn main() -> tautline::Result<()> {
    let config = Config::from_env()?.idle(Idle::Spin);
    let reactor = Reactor::inline(&config)?;
    let (subscriber, mut updates) = Subscriber::on(&reactor, &config)?;
    let _market = subscriber.subscribe("/market/**")?;
    let mut seen = 0;
    while seen < 10 {
        for event in updates.recv()? {
            match event {
                Event::Update(update) => println!("{} is {:?}", update.path(), update.value()),
                other => eprintln!("{other:?}"),
            }
            seen += u32::from(matches!(event, Event::Update(_)));
        }
    }
    Ok(())
}
