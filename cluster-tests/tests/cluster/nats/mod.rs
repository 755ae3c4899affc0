//! Tests of the NATS port, beyond the conformance cases.
//!
//! `clients` runs published NATS libraries against a cluster. The others use the harness's bare
//! client, which shows all that is on the wire: `protocol` for connections and subscriptions,
//! `requests` for JetStream's API, `settings` for what tools send and read back, `wording` for
//! errors, `deliveries` for pull and push consumers, and `notices` for advisories and republished
//! messages. Tokens on this port are tested in `security::nats`.

mod clients;
mod deliveries;
mod notices;
mod protocol;
mod requests;
mod settings;
mod wording;
