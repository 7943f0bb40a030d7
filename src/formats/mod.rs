//! Text and files, to and from the model.
//!
//! No reader here panics on any input, and none drops anything silently: what it cannot model it
//! keeps as opaque text, and what it cannot read is an error that names the place.

pub(crate) mod folder;
pub(crate) mod ofctl;
pub(crate) mod ryu_json;
pub(crate) mod text;
