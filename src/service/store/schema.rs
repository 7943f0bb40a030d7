//! The schema of the database, as a list of migrations. The version of a database is the number of
//! migrations that it has had.

use rusqlite::{Connection, TransactionBehavior};

use super::db::DbResult;

/// Marks a SQLite file as ofprobe's. These are the bytes of "ofpb".
const APPLICATION_ID: i64 = 0x6f66_7062;

/// A migration that has been released is never edited. Add a new one to change the schema.
pub(super) const MIGRATIONS: &[&str] = &[include_str!("schema_1.sql")];

/// Applies all the migrations that the database has not had, or none if one of them fails.
pub(super) fn migrate(connection: &mut Connection, migrations: &[&str]) -> DbResult<()> {
    let sql = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let is_ours = query_number(&sql, "PRAGMA application_id")? == APPLICATION_ID;
    if !is_ours && query_number(&sql, "SELECT count(*) FROM sqlite_schema")? > 0 {
        return Err("it belongs to another program".into());
    }

    let version = query_number(&sql, "PRAGMA user_version")?;
    let latest = migrations.len();
    let Some(missing) = migrations.get(version as usize..) else {
        return Err(format!(
            "a newer ofprobe has given it version {version}, and this one knows up to {latest}"
        )
        .into());
    };
    for migration in missing {
        sql.execute_batch(migration)?;
    }
    sql.execute_batch(&format!(
        "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {latest}"
    ))?;
    Ok(sql.commit()?)
}

fn query_number(connection: &Connection, query: &str) -> rusqlite::Result<i64> {
    connection.query_row(query, [], |row| row.get(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    const CREATE: &str = "CREATE TABLE t (a); INSERT INTO t VALUES (1)";
    const INCREMENT: &str = "UPDATE t SET a = a + 1";

    #[test]
    fn migrations_are_applied_once_and_all_or_none() {
        let mut connection = Connection::open_in_memory().unwrap();
        migrate(&mut connection, &[CREATE]).unwrap();

        assert!(migrate(&mut connection, &[CREATE, INCREMENT, "nonsense"]).is_err());
        assert_eq!(query_number(&connection, "SELECT a FROM t"), Ok(1));

        for _ in 0..2 {
            migrate(&mut connection, &[CREATE, INCREMENT]).unwrap();
            assert_eq!(query_number(&connection, "SELECT a FROM t"), Ok(2));
        }

        let error = migrate(&mut connection, &[CREATE]).unwrap_err();
        assert!(error.to_string().contains("a newer ofprobe"));
    }
}
