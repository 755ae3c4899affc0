//! Who gets in, and to what.

mod nats;
mod tls;
mod tokens;
mod walk;
