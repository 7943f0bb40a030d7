//! Checks answers against the service's OpenAPI description.

use std::sync::LazyLock;

use serde_json::{Value, json};

pub static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_str(include_str!("../../../src/service/openapi.json")).unwrap()
});

/// Asserts that a value conforms to the schema of this name.
pub fn assert_conforms(schema: &str, value: &Value) {
    let reference = json!({"$ref": format!("#/components/schemas/{schema}")});
    assert!(conforms(&reference, value), "not a {schema}: {value}");
}

/// Asserts that the description has this request, and allows this answer to it.
pub fn assert_described(method: &str, path: &str, status: u16, answer: &Value) {
    let mut routes = DESCRIPTION["paths"].as_object().unwrap().iter();
    let (_, route) = routes
        .find(|(route, _)| fits_route(path, route))
        .expect(path);
    let outcome = if status < 400 {
        status.to_string()
    } else {
        "default".into()
    };
    let response = route[method.to_lowercase()]["responses"].get(outcome);
    let response = follow_reference(response.expect(path));
    let is_allowed = match response.pointer("/content/application~1json/schema") {
        Some(schema) => conforms(schema, answer),
        None => answer.is_null(),
    };
    assert!(is_allowed, "{method} {path}: {answer}");
}

/// Returns whether a path, with any query, fits a route such as `/sweeps/{id}`.
fn fits_route(path: &str, route: &str) -> bool {
    let path: Vec<&str> = path.split('?').next().unwrap().split('/').collect();
    let route: Vec<&str> = route.split('/').collect();
    let mut segments = route.iter().zip(&path);
    route.len() == path.len()
        && segments.all(|(wanted, given)| wanted == given || wanted.starts_with('{'))
}

fn follow_reference(node: &Value) -> &Value {
    match node["$ref"].as_str() {
        Some(target) => DESCRIPTION.pointer(target.trim_start_matches('#')).unwrap(),
        None => node,
    }
}

/// Checks a value against a JSON schema. Only the keywords that the description uses are known.
fn conforms(schema: &Value, value: &Value) -> bool {
    let schema = follow_reference(schema);
    allows_one(&schema["type"], |name| name == type_name(value))
        && allows_one(&schema["enum"], |allowed| allowed == value)
        && allows_one(&schema["anyOf"], |part| conforms(part, value))
        && as_list(&schema["allOf"])
            .iter()
            .all(|part| conforms(part, value))
        && has_required_fields(schema, value)
        && children_conform(schema, value)
}

/// Returns whether one of a keyword's alternatives fits. A missing keyword allows everything.
fn allows_one(keyword: &Value, fits: impl Fn(&Value) -> bool) -> bool {
    let alternatives = as_list(keyword);
    alternatives.is_empty() || alternatives.iter().any(fits)
}

fn has_required_fields(schema: &Value, value: &Value) -> bool {
    let mut names = as_list(&schema["required"]).iter();
    names.all(|name| value.get(name.as_str().unwrap()).is_some())
}

fn children_conform(schema: &Value, value: &Value) -> bool {
    match value {
        Value::Array(items) => as_list(&schema["items"])
            .iter()
            .all(|item_schema| items.iter().all(|item| conforms(item_schema, item))),
        Value::Object(fields) => fields.iter().all(|(name, field)| {
            let field_schema = schema["properties"].get(name);
            field_schema.is_none_or(|field_schema| conforms(field_schema, field))
        }),
        _ => true,
    }
}

/// Returns the value of a keyword as a list. It may be missing, or be a single value.
fn as_list(keyword: &Value) -> &[Value] {
    match keyword {
        Value::Null => &[],
        Value::Array(items) => items,
        single => std::slice::from_ref(single),
    }
}

fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}
