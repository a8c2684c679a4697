//! Puts a page together as one file: its body, its style, the chart library and its scripts.

/// Nothing is loaded from anywhere. Only the live page may ask its own server for more.
const POLICY: &str =
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:";

macro_rules! source {
    ($($name:literal),+) => { concat!($(include_str!(concat!("../page/", $name))),+) };
}

/// The modules are written for the type checker. Here they share one scope, each after those that it imports.
fn joined(modules: &str) -> String {
    let lines = modules.lines().filter(|line| !line.starts_with("import "));
    Vec::from_iter(lines.map(|line| line.strip_prefix("export ").unwrap_or(line))).join("\n")
}

fn page(policy: &str, body: &str, modules: &str) -> String {
    let (licence, library) = (source!("uplot/LICENSE"), source!("uplot/uPlot.iife.min.js"));
    let (style, script) = (source!("uplot/uPlot.min.css", "src/style.css"), joined(modules));
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"{policy}\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <link rel=\"icon\" href=\"data:,\">\n<title>DADTKV</title>\n<style>\n{style}</style>\n{body}\n\
         <script>\n/* uPlot\n{licence}*/\n{library}</script>\n<script type=\"module\">\n{script}\n</script>\n</html>\n"
    )
}

pub(crate) fn report(contents: &serde_json::Value) -> String {
    // With no `<` in it, no text can end the element or open a comment.
    let contents = contents.to_string().replace('<', "\\u003c");
    let body = source!("src/report.html");
    let body = format!("{body}<script type=\"application/json\" id=\"contents\">{contents}</script>");
    let modules = source!(
        "src/dom.js",
        "src/chart.js",
        "src/view.js",
        "src/paint.js",
        "src/lanes.js",
        "src/details.js",
        "src/timeline.js",
        "src/keys.js",
        "src/report.js"
    );
    page(POLICY, &body, modules)
}

/// The page that follows a running cluster. It asks its server for `state.json`, which `page/src/model.d.ts` lays out.
pub fn live_page() -> String {
    let modules = source!("src/dom.js", "src/chart.js", "src/live.js");
    page(&format!("{POLICY}; connect-src 'self'"), source!("src/live.html"), modules)
}
