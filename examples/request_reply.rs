//! Request and reply, on an async runtime. Start `taut control` first.

use tautline::{Config, Publisher, PublisherEvent, Subscriber, Value, ValueRef};

#[tokio::main(flavor = "current_thread")]
async fn main() -> tautline::Result<()> {
    let config = Config::from_env()?;
    let publisher = Publisher::new(&config)?;
    let service = publisher.publish("/service/square", ())?;
    service.accept_writes(true);
    publisher.registered().await?;
    tokio::spawn(serve(publisher.clone()));

    let (subscriber, _) = Subscriber::new(&config)?;
    for number in [3.0, 12.0] {
        println!("{number} squared is {:?}", subscriber.write("/service/square", number).await?);
    }
    publisher.shutdown().await
}

async fn serve(publisher: Publisher) -> tautline::Result<()> {
    loop {
        if let PublisherEvent::Write(request) = publisher.recv_async().await? {
            let reply = match request.value() {
                ValueRef::F64(number) => Value::F64(number * number),
                _ => Value::Error("send an f64".into()),
            };
            request.reply(reply)?;
        }
    }
}
