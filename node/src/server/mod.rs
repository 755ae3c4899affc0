//! Starts and stops a node, and hands each part its environment.
//!
//! A `process` binds the `ports`, locks the data directory, and runs one `life` of the node after
//! another. A life opens the storage, joins the cluster, and runs every background task. It ends
//! when the node is told to stop, or when its data turns out to be damaged. The process then sets
//! that data aside, and the next life is filled from the other nodes.
//!
//! Reading flags and files is left to the command line, which passes in [`ServeSettings`].

mod life;
mod ports;
mod process;
mod settings;

pub use self::{
    process::{interruption, run},
    settings::ServeSettings,
};
