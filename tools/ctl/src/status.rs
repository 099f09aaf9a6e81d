//! The members' status, as a table and as JSON.

use htr::admin::MemberStatus;
use serde_json::json;

fn role(status: &MemberStatus) -> String {
    status
        .role
        .map_or("unreachable".to_owned(), |role| role.to_string())
}

pub fn json(members: &[MemberStatus]) -> String {
    let describe = |it: &MemberStatus| {
        json!({
            "id": it.member.id.0,
            "address": it.member.address,
            "voter": it.member.voter,
            "role": role(it),
            "clock": it.clock.map(|clock| clock.0),
            "lag": it.lag,
            "problem": it.problem,
        })
    };
    format!(
        "{:#}",
        json!({ "replicas": members.iter().map(describe).collect::<Vec<_>>() })
    )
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
            it.problem.clone().unwrap_or_default(),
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
