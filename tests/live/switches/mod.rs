//! Switches that differ from the lab's. On each, a healthy network gives no error and comes to no
//! harm, and a planted fault is still named.

mod behaviour;
mod hardware;
mod harm;
