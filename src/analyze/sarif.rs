//! Findings in SARIF 2.1.0, for code scanning and editors.

use std::collections::BTreeMap;

use serde_json::{Value, json};

pub struct Finding {
    /// An id such as `deadlock/lock-cycle`, and what it means.
    pub rule: (&'static str, &'static str),
    pub level: Level,
    pub message: String,
    pub at: Option<Spot>,
    /// What each thread does, under the thread's name.
    pub flows: Vec<(String, Vec<Spot>)>,
}

#[derive(Clone, Copy, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Error,
    Warning,
    Note,
}

#[derive(Clone)]
pub struct Spot {
    pub file: String,
    pub line: u32,
    pub message: String,
}

fn uri(path: &str) -> String {
    let encode = |byte: u8| match byte {
        b'/' | b'.' | b'-' | b'_' | b'~' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let scheme = if path.starts_with('/') { "file://" } else { "" };
    scheme.to_owned() + &path.bytes().map(encode).collect::<String>()
}

/// Square brackets would start a link, and braces a placeholder.
fn message(text: &str) -> Value {
    json!({"text": text.replace("](", "\\](").replace('{', "{{").replace('}', "}}")})
}

fn location(spot: &Spot) -> Value {
    json!({
        "physicalLocation": {"artifactLocation": {"uri": uri(&spot.file)}, "region": {"startLine": spot.line}},
        "message": message(&spot.message),
    })
}

fn result(finding: &Finding) -> Value {
    let mut result = json!({
        "ruleId": finding.rule.0,
        "level": finding.level,
        "message": message(&finding.message),
        "locations": Vec::from_iter(finding.at.iter().map(location)),
    });
    let flow = |(name, spots): &(String, Vec<Spot>)| {
        let steps = spots.iter().map(|spot| json!({"location": location(spot)}));
        json!({"message": message(name), "locations": Vec::from_iter(steps)})
    };
    let flows: Vec<Value> =
        finding.flows.iter().filter(|(_, spots)| !spots.is_empty()).map(flow).collect();
    if !flows.is_empty() {
        result["codeFlows"] = json!([{"threadFlows": flows}]);
    }
    result
}

/// The whole file, for one run of an analysis.
pub fn log(findings: &[Finding], assumptions: &[String]) -> String {
    let rules: BTreeMap<_, _> = findings.iter().map(|finding| finding.rule).collect();
    let rules =
        rules.into_iter().map(|(id, text)| json!({"id": id, "shortDescription": {"text": text}}));
    let log = json!({
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "tool": {"driver": {"name": "warplab", "version": env!("CARGO_PKG_VERSION"), "rules": Vec::from_iter(rules)}},
            "results": Vec::from_iter(findings.iter().map(result)),
            "properties": {"assumptions": assumptions},
        }],
    });
    format!("{log:#}\n")
}
