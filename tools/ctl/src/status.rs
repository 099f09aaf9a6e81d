//! The members' status, as a table, as JSON and as a list of problems.

use htr::Problem;
use htr::admin::MemberStatus;
use serde_json::json;

fn role(status: &MemberStatus) -> String {
    status
        .role
        .map_or("unreachable".to_owned(), |role| role.to_string())
}

pub fn json(members: &[MemberStatus]) -> String {
    let problem = |it: &Problem| json!({ "kind": it.kind.name(), "message": it.message });
    let describe = |it: &MemberStatus| {
        json!({
            "id": it.member.id.0,
            "address": it.member.address,
            "voter": it.member.voter,
            "role": role(it),
            "clock": it.clock.map(|clock| clock.0),
            "lag": it.lag,
            "problem": it.problem,
            "problems": Vec::from_iter(it.problems.iter().map(problem)),
        })
    };
    format!(
        "{:#}",
        json!({ "replicas": members.iter().map(describe).collect::<Vec<_>>() })
    )
}

fn problems(status: &MemberStatus) -> String {
    let mut messages = Vec::from_iter(status.problems.iter().map(|it| it.message.as_str()));
    let is_unlisted = |it: &&str| messages.iter().all(|message| !message.contains(it));
    messages.extend(status.problem.as_deref().filter(is_unlisted));
    messages.join(" | ")
}

/// A line for each problem, if there is any.
pub fn health(members: &[MemberStatus]) -> Result<String, String> {
    let problems = members.iter().flat_map(|it| &it.problems);
    match Vec::from_iter(problems.map(Problem::to_string)) {
        lines if lines.is_empty() => Ok("every replica is healthy".to_owned()),
        lines => Err(lines.join("\n")),
    }
}

pub fn table(members: &[MemberStatus]) -> String {
    let number = |value: Option<u64>| value.map_or("-".to_owned(), |value| value.to_string());
    let mut rows = vec![["ID", "ADDRESS", "ROLE", "CLOCK", "LAG", "PROBLEM"].map(String::from)];
    rows.extend(members.iter().map(|it| {
        [
            it.member.id.to_string(),
            it.member.address.clone(),
            role(it),
            number(it.clock.map(|clock| clock.0)),
            number(it.lag),
            problems(it),
        ]
    }));
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let line = |row: &[String; 6]| {
        let cells = row
            .iter()
            .enumerate()
            .map(|(i, cell)| format!("{cell:0$}  ", width(i)));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
