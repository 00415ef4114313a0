//! Maintenance bandwidth for each kind of redundancy, as SVG.

use std::time::Duration;

use plotters::prelude::*;

use super::Case;
use super::units::roughly;
use crate::failure::{Failure, Result};

const SERIES: [(&str, RGBColor); 3] = [
    ("replication", RGBColor(0, 114, 178)),
    ("coding", RGBColor(230, 159, 0)),
    ("Rota's groups", RGBColor(0, 0, 0)),
];

pub(super) fn against_availability<'a>(cases: impl Iterator<Item = &'a Case>) -> Result<String> {
    let points: Vec<_> =
        cases.map(|case| (100.0 * case.deployment.churn.availability, case)).collect();
    draw(&points, "availability of a node", &|percent| format!("{percent}%"))
}

pub(super) fn against_delay<'a>(cases: impl Iterator<Item = &'a Case>) -> Result<String> {
    let points: Vec<_> = cases
        .map(|case| ((case.deployment.churn.evict_after.as_secs_f64() / 3600.0).log2(), case))
        .collect();
    draw(&points, "delay before an eviction", &|doublings| {
        roughly(Duration::from_secs_f64(3600.0 * doublings.exp2()))
    })
}

/// Rota's line is drawn only where it meets the targets.
fn draw(points: &[(f64, &Case)], axis: &str, label: &dyn Fn(&f64) -> String) -> Result<String> {
    let span = |values: Vec<f64>| {
        values.iter().copied().fold(f64::MAX, f64::min)..values.into_iter().fold(f64::MIN, f64::max)
    };
    let across = span(points.iter().map(|&(x, _)| x).collect());
    let up = span(points.iter().flat_map(|(_, case)| case.bandwidths_kbps()).collect());
    let mut svg = String::new();
    let mut paint = || {
        let area = SVGBackend::with_string(&mut svg, (760, 460)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption("Maintenance bandwidth at the target availability", ("sans-serif", 20))
            .margin(20)
            .x_label_area_size(45)
            .y_label_area_size(75)
            .build_cartesian_2d(across.clone(), (up.start / 2.0..up.end * 2.0).log_scale())?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(axis)
            .y_desc("kbps a node")
            .x_label_formatter(label)
            .light_line_style(WHITE)
            .label_style(("sans-serif", 15))
            .draw()?;
        for (at, (name, colour)) in SERIES.into_iter().enumerate() {
            let is_met = |case: &Case| {
                at + 1 < SERIES.len() || case.advice.group.is_safe && case.advice.group.is_available
            };
            let line = points
                .iter()
                .filter(|(_, case)| is_met(case))
                .map(|(x, case)| (*x, case.bandwidths_kbps()[at]));
            let style = colour.stroke_width(2);
            chart
                .draw_series(LineSeries::new(line, style))?
                .label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::LowerLeft)
            .label_font(("sans-serif", 15))
            .draw()?;
        area.present()
    };
    paint().map_err(|error| Failure::bad_input(format!("cannot draw these figures: {error}")))?;
    Ok(svg)
}
