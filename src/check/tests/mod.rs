//! Compares each kind of finding with its definition, by trying every packet of a small header
//! space. There are also small examples, whose expected findings are model-labelled.

mod app_examples;
mod app_paths;
mod helpers;
mod networks;
mod policies;
mod ring;
mod table_examples;
mod tables;
mod toy_rule;
