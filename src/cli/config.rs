//! `ringhaul config`

use clap::Args;
use serde_json::json;

use super::args::Common;
use super::{Outcome, output};

#[derive(Args)]
pub struct ConfigArgs {
    #[command(flatten)]
    common: Common,
}

pub fn run(args: ConfigArgs) -> Outcome {
    let settings = args.common.settings()?;
    if args.common.output.json {
        let line =
            |[key, value, origin]: [&str; 3]| json!({"key": key, "value": value, "from": origin});
        settings.describe().map(line).for_each(output::print_line);
    } else {
        let rows = settings.describe().map(|row| row.map(String::from));
        output::print_table(["SETTING", "VALUE", "FROM"], rows);
    }
    Ok(())
}
