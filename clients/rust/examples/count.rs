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
    let subjects = vec!["visits.>".into()];
    client
        .create_stream(StreamConfig {
            name: "VISITS".into(),
            subjects,
            allow_msg_counter: true,
            ..Default::default()
        })
        .await?;

    // The client retries by itself. An id also covers a second run of the program.
    let counters = client.counters();
    counters.add("visits.about", 1).await?;
    for _ in 0..2 {
        counters
            .add_with("visits.home", 1, AddOptions::default().msg_id("visit-1"))
            .await?;
    }
    for (subject, total) in counters.load_many(["visits.*"]).await? {
        println!("{subject} {total}");
    }
    Ok(())
}
