//! Measures servers side by side, and prints Markdown.

use std::fmt::Write;

use crate::Options;
use crate::generator::Load;
use crate::servers::Server;

/// Each figure is the median over the rounds.
pub struct Row {
    pub name: String,
    pub per_second: f64,
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The entrants take turns in each round, so that a slow moment of the machine falls on all alike.
pub fn compare(title: &str, entrants: &[(&Server, Load)], options: &Options) -> Vec<Row> {
    let mut rounds = vec![Vec::new(); entrants.len()];
    for (server, load) in entrants {
        load.run(server.port, options.time / 4);
    }
    for _ in 0..options.rounds.get() {
        for ((server, load), figures) in entrants.iter().zip(&mut rounds) {
            let (before, run, after) =
                (server.cpu(), load.run(server.port, options.time), server.cpu());
            let cpu = |index: usize| (after[index] - before[index]) / run.calls();
            let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|quantile| run.quantile_ms(quantile));
            figures.push([
                (run.allowed + run.denied) as f64 / run.seconds,
                cpu(0),
                cpu(1),
                p50,
                p99,
                p999,
                run.failed() as f64,
            ]);
        }
    }

    println!("\n## {title}\n");
    println!(
        "| Server | Decisions/s | Ratio | CPU µs | Ratio | Redis µs | Ratio | p50 ms | p99 ms | p99.9 ms | MiB | Errors |"
    );
    println!("| --- |{}", " ---: |".repeat(11));
    // Ratios are taken for the first three figures, and compare each round with the same round.
    let ratios = |entrant: usize, other: usize| -> [f64; 3] {
        let pairs = || rounds[entrant].iter().zip(&rounds[other]);
        std::array::from_fn(|figure| {
            median(pairs().map(|(entrant, other)| entrant[figure] / other[figure]).collect())
        })
    };
    let row = |(index, (server, _)): (usize, &(&Server, Load))| {
        let column =
            |figure: usize| rounds[index].iter().map(move |round: &[f64; 7]| round[figure]);
        let [per_second, cpu, redis, p50, p99, p999] =
            std::array::from_fn(|figure| median(column(figure).collect()));
        let ([by_rate, by_cpu, by_redis], memory) = (ratios(index, 0), server.resident_mib());
        let cells = format!(
            "{per_second:.0} | {by_rate:.2} | {cpu:.1} | {by_cpu:.2} | {redis:.1} | {by_redis:.2} | \
             {p50:.3} | {p99:.3} | {p999:.3} | {memory:.0} | {}",
            column(6).sum::<f64>()
        );
        println!("| {} | {} |", server.name, cells.replace("NaN", ""));
        Row { name: server.name.clone(), per_second }
    };
    let rows = entrants.iter().enumerate().map(row).collect();

    // A peer is compared with Weir on the same kind of store.
    let servers = || entrants.iter().map(|(server, _)| server).enumerate();
    for (other, peer) in servers().filter(|(_, server)| server.is_peer) {
        let is_alike = |server: &Server| server.redis.is_empty() == (peer.pids.len() < 2);
        let (entrant, weir) = servers().skip(1).find(|(_, server)| is_alike(server)).unwrap();
        let [rate, cpu, _] = ratios(entrant, other);
        println!(
            "\n{} against {}: {rate:.2} of the rate, {cpu:.2} of the CPU.",
            weir.name, peer.name
        );
    }
    rows
}

/// A bar for each row, in colours that show on both light and dark.
pub fn chart(title: &str, rows: &[Row]) -> String {
    let most = rows.iter().map(|row| row.per_second).fold(1.0, f64::max);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 {}" font-family="sans-serif" font-size="14" fill="#7a8591" role="img">
<title>{title}</title><text x="170" y="18" font-weight="bold">{title}</text>
"##,
        36 + 30 * rows.len()
    );
    for (index, Row { name, per_second }) in rows.iter().enumerate() {
        let (y, width) = (48 + 30 * index, per_second / most * 480.0);
        let (colour, name) = (
            if name.starts_with("Weir") { "#2f81d6" } else { "#9aa5b1" },
            name.replace(['<', '&'], " "),
        );
        let _ = writeln!(
            svg,
            r#"<text x="160" y="{y}" text-anchor="end">{name}</text><rect x="170" y="{}" width="{width:.0}" height="22" rx="3" fill="{colour}"/><text x="{:.0}" y="{y}">{:.0}k</text>"#,
            y - 16,
            width + 178.0,
            per_second / 1000.0
        );
    }
    svg + "</svg>\n"
}
