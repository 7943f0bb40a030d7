//! Finds links, tests them, and flushes them. The frames for this are sent straight out of ports,
//! so the tables on either side play no part.

mod blocked_ports;
mod discovery;
mod first_check;
mod flush;
mod loss;

pub(super) use blocked_ports::mark_blocked_ports;
pub(super) use discovery::{LinkSearch, discover, install_link_probe_rules};
pub(super) use first_check::check_all;
pub(super) use flush::{FlushFrame, Flushed, flush, flush_before_stopping};
pub(super) use loss::{catches_nothing, measure_loss};
