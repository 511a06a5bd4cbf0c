//! `mica stats`.

use std::io::Write;

use serde_json::{Value, json};

use super::{Common, Failure, printable};
use crate::{Client, NodeStats, StatsGroup};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Which statistics
    #[arg(default_value = "general")]
    group: Group,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Group {
    General,
    Settings,
    Items,
    Slabs,
    Sizes,
    Conns,
    Cores,
    Hotkeys,
}

/// Prints what the nodes that are up say, and then fails if any is not.
pub fn run(common: &Common, args: &Args, out: &mut dyn Write) -> Result<(), Failure> {
    let group = match args.group {
        Group::General => StatsGroup::General,
        Group::Settings => StatsGroup::Settings,
        Group::Items => StatsGroup::Items,
        Group::Slabs => StatsGroup::Slabs,
        Group::Sizes => StatsGroup::Sizes,
        Group::Conns => StatsGroup::Connections,
        Group::Cores => StatsGroup::Cores,
        Group::Hotkeys => StatsGroup::HotKeys,
    };
    let client = common.client()?;
    let nodes = client.stats(group).wait()?;
    for node in &nodes {
        if common.json {
            writeln!(out, "{}", to_json(node))?;
            continue;
        }
        let stats = || node.stats.iter().flatten();
        let width = stats()
            .map(|(name, _)| name.len())
            .max()
            .unwrap_or(0)
            .min(60);
        for (name, value) in stats() {
            if nodes.len() > 1 {
                write!(out, "{}  ", node.server)?;
            }
            let [name, value] = [name, value].map(|text| printable(text.as_bytes(), false));
            writeln!(out, "{name:width$}  {value}")?;
        }
    }
    Failure::of_all(nodes.iter().filter_map(|node| failure(&client, node)))
}

pub fn failure(client: &Client, node: &NodeStats) -> Option<Failure> {
    let error = node.stats.as_ref().err()?;
    let mut nodes = client.nodes().into_iter();
    let health = nodes.find(|health| health.address == node.address);
    Some(Failure::about(&format!("{}: ", node.server), error, health))
}

fn to_json(node: &NodeStats) -> Value {
    let server = &node.server;
    // A key or a version may look like a number, and must stay as it is.
    let typed = |name: &str, text: &str| match text.parse() {
        Ok(number) if !name.ends_with("key") && !name.ends_with("version") => Value::Number(number),
        _ => text.into(),
    };
    match &node.stats {
        Ok(stats) => {
            let stats = stats.iter().map(|(name, text)| (name, typed(name, text)));
            json!({ "server": server, "stats": stats.collect::<Value>() })
        }
        Err(error) => json!({ "server": server, "error": error.to_string() }),
    }
}
