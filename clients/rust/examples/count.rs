//! Counts a visit, once, and prints the totals. With `tally dev` running:
//!
//! ```sh
//! cargo run -p tallystream-client --example count
//! ```

use tallystream_client::{AddOptions, Client, Error, StreamConfig};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let servers = std::env::var("TALLY_SERVER").unwrap_or_else(|_| "127.0.0.1:7420".to_owned());
    let client = Client::new(servers.split(','))?;

    let config = StreamConfig {
        name: "VISITS".into(),
        subjects: vec!["visits.>".into()],
        allow_msg_counter: true,
        ..Default::default()
    };
    client.create_stream(config).await?;

    // The client retries by itself, and the increment counts once however often it is sent.
    let counters = client.counters();
    counters.add("visits.about", 1).await?;

    // With a message id, it also counts once across calls, and across runs of the program.
    for _ in 0..2 {
        let options = AddOptions::default().msg_id("visit-1");
        counters.add_with("visits.home", 1, options).await?;
    }

    for (subject, total) in counters.load_many(["visits.*"]).await? {
        println!("{subject} {total}");
    }
    Ok(())
}
