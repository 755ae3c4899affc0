//! Finding a stream, and taking a call to its leader.

pub mod catalog;
pub mod filters;
pub mod question;
pub mod router;
pub mod token;
