//! The lab: a network folder on a private Open vSwitch under Ryu, with faults that no dump shows.
//!
//! Everything is in one directory. Links are Unix sockets between dummy ports, so no frame touches
//! a real interface. Each switch reaches its controller through a [`proxy`], which hides faults.

mod bridges;
mod directory;
mod fake_stats;
mod fault;
mod imitation;
mod impairment;
mod lossy_link;
mod multipart;
pub(crate) mod ovs;
mod plant;
pub(crate) mod process;
mod proxy;
mod quirk;
mod running;
mod ryu;
mod ryu_install;
pub(crate) mod ryu_manager;
mod setup;
pub(crate) mod supervisor;
mod support;

pub(crate) use directory::{create, default_dir, remove};
pub(crate) use fault::Fault;
pub(crate) use running::Lab;
pub(crate) use setup::Setup;
