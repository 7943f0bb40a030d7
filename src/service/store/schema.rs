//! The database's tables, as a list of steps. Its version is the number of steps that it has had.

use rusqlite::{Connection, TransactionBehavior};

use super::Fallible;

/// "ofpb".
const APPLICATION_ID: i64 = 0x6f66_7062;

/// A step that has been released is never edited: a change is a new step.
pub(super) const STEPS: &[&str] = &[include_str!("schema_1.sql")];

/// Takes all the missing steps, or none.
pub(super) fn migrate(connection: &mut Connection, steps: &[&str]) -> Fallible<()> {
    let sql = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let number = |query| sql.query_row(query, [], |row| row.get::<_, i64>(0));
    if number("PRAGMA application_id")? != APPLICATION_ID
        && number("SELECT count(*) FROM sqlite_schema")? > 0
    {
        return Err("it belongs to another program".into());
    }
    let version = number("PRAGMA user_version")?;
    let too_new = || {
        format!(
            "a newer ofprobe has given it version {version}, and this one knows up to {}",
            steps.len()
        )
    };
    for step in steps.get(version as usize..).ok_or_else(too_new)? {
        sql.execute_batch(step)?;
    }
    sql.execute_batch(&format!(
        "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {}",
        steps.len()
    ))?;
    Ok(sql.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_taken_once_and_all_or_none() {
        let mut connection = Connection::open_in_memory().unwrap();
        let (first, second) = (
            "CREATE TABLE t (a); INSERT INTO t VALUES (1)",
            "UPDATE t SET a = a + 1",
        );
        let value = |connection: &Connection| {
            connection.query_row("SELECT a FROM t", [], |row| row.get::<_, i64>(0))
        };
        migrate(&mut connection, &[first]).unwrap();
        assert!(migrate(&mut connection, &[first, second, "nonsense"]).is_err());
        assert_eq!(value(&connection), Ok(1));
        for _ in 0..2 {
            migrate(&mut connection, &[first, second]).unwrap();
            assert_eq!(value(&connection), Ok(2));
        }
        assert!(
            migrate(&mut connection, &[first])
                .unwrap_err()
                .to_string()
                .contains("a newer ofprobe")
        );
    }
}
