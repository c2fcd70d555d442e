//! The README's example. Start `taut control` first.

fn main() -> tautline::Result<()> {
    let config = tautline::Config::from_env()?;
    let publisher = tautline::Publisher::new(&config)?;
    let bid = publisher.publish("/market/EURUSD/bid", 1.0841)?;
    let (subscriber, mut updates) = tautline::Subscriber::new(&config)?;
    let bids = subscriber.subscribe("/market/*/bid")?;
    bids.established().wait()?;
    let mut batch = publisher.batch();
    batch.update(&bid, 1.0843).and_then(|()| batch.flush())?;
    publisher.shutdown().wait()?;
    updates.recv()?.for_each(|event| println!("{event:?}"));
    Ok(())
}
