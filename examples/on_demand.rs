//! A default publisher, which makes paths when someone asks for them. Start `taut control` first.

use tautline::{Config, Options, Publisher, PublisherEvent, Subscriber};

fn main() -> tautline::Result<()> {
    let config = Config::from_env()?;
    let publisher = Publisher::new(&config)?;
    let _subtree = publisher.publish_default("/length")?;
    publisher.registered().wait()?;
    let server = publisher.clone();
    std::thread::spawn(move || serve(&server));

    let (subscriber, _) = Subscriber::new(&config)?;
    let word = subscriber.subscribe_with("/length/tautline", Options::default().once(true))?;
    word.established().wait()?;
    println!("/length/tautline is {:?}", word.last());
    publisher.shutdown().wait()
}

fn serve(publisher: &Publisher) -> tautline::Result<()> {
    let mut published = Vec::new();
    loop {
        if let PublisherEvent::Demand(demand) = publisher.recv()? {
            let word = demand.path().trim_start_matches("/length/");
            published.push(publisher.publish(demand.path(), word.chars().count() as u64)?);
        }
    }
}
