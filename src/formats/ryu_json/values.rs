//! Values and field names as Ryu prints them.

use serde_json::Value;

use crate::header::Field;

/// Returns a value as text. Ryu prints the same value sometimes as a number, sometimes as a string.
pub(super) fn text_of(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// Looks up a field. Ryu adds `_nxm` to the name of a field's Nicira encoding.
pub(super) fn field_named(name: &str) -> Option<Field> {
    Field::named(name).or_else(|| Field::named(name.strip_suffix("_nxm")?))
}
