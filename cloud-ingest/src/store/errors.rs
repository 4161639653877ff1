//! Tells the database's errors apart, and puts them into words.

use tokio_postgres::Error;
use tokio_postgres::error::SqlState;

fn code(error: &anyhow::Error) -> &str {
    error.downcast_ref::<Error>().and_then(Error::code).map_or("", SqlState::code)
}

/// Whether a statement gave up on a lock that another session holds, so that it may work later.
pub(crate) fn is_lock_conflict(error: &anyhow::Error) -> bool {
    [SqlState::LOCK_NOT_AVAILABLE.code(), SqlState::T_R_DEADLOCK_DETECTED.code()].contains(&code(error))
}

/// Whether the server is up and turns us away: for the login, the database's name or a privilege.
pub(crate) fn is_refusal(error: &Error) -> bool {
    error.code().is_some_and(|code| ["28", "3D", "42"].iter().any(|class| code.code().starts_with(class)))
}

/// tokio-postgres says only "db error" unless it is asked for the cause.
pub(crate) fn describe(error: &Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

/// One line for any error, with the database's own words where it has some.
pub(crate) fn explain(error: &anyhow::Error) -> String {
    let mut words = Vec::new();
    for cause in error.chain() {
        let database = cause.downcast_ref::<Error>();
        words.push(database.map_or_else(|| cause.to_string(), describe));
        if database.is_some() {
            break;
        }
    }
    words.join(": ")
}

/// Whether the data is at fault and not the database: a data exception, or a constraint that it breaks.
pub(crate) fn is_unstorable(error: &anyhow::Error) -> bool {
    code(error).starts_with("22") || code(error) == SqlState::CHECK_VIOLATION.code()
}

/// Whether the database is at fault, and not the request.
pub(crate) fn is_of_database(error: &anyhow::Error) -> bool {
    error.is::<tokio_postgres::Error>() && !is_unstorable(error)
}

/// Whether the database answers and still cannot store: it lacks disk or memory, is damaged, or denies us.
pub(crate) fn cannot_write(error: &anyhow::Error) -> bool {
    ["42", "53", "58", "XX"].iter().any(|class| code(error).starts_with(class))
}
