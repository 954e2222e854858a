"""Draws the manual's pictures: `python docs/pictures.py [NAME ...]`, such as `guides/study`.

A guide's picture comes from running that guide. A picture of measured results comes from a CSV
file in docs/results/, which is the one place that holds its numbers. `guides/real-feeder` is drawn
only if it is named, from the data in the folder that PYDSSE_KEELE names.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import pydsse
from pydsse.cli.main import main
from pydsse.report.style import house_style, looks

DOCS = Path(__file__).resolve().parent
WIDTH_PX, GUIDE_WIDTH_PX, COLOURS = 860, 700, 256
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#777777"
LOADS = {"OU": ("drifting loads (OU)", -0.17), "homes": ("measured homes", 0.17)}
LABELS = {
    "false_alarms_pct": "false alarms (%)",
    "found_pct": "5% errors found (%)",
    "named_pct": "5% errors named (%)",
    "flow_error_kw": "flow error (kW)",
    "flows_covered_pct": "flows covered (%)",
    "se_error_mpu": "SE_error (0.001 pu)",
}


def panels(rows, columns, height, width=8.6, **shared):
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


def legend(figure, *panels_with_labels, columns=4):
    handles = {}
    for axes in panels_with_labels:
        handles |= {
            label: each for each, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=columns)


def rows_of(axes, names):
    """Lists the names down the axes, and returns the position of each."""
    names = list(dict.fromkeys(names))
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    return {name: at for at, name in enumerate(names)}


def from_zero(axes, column):
    axes.set_title(LABELS[column], fontsize=11)
    most = 100 if column.endswith("pct") else axes.get_xlim()[1]
    axes.set_xlim(-0.04 * most, 1.04 * most)


def table(name):
    return pd.read_csv(DOCS / "results" / f"{name}.csv")


def headline():
    names = {
        "traditional": "the paper's traditional",
        "proposed": "the paper's proposed",
        "correlated": "correlated",
        "tracking": "tracking, the default",
        "ideal": "ideal, all readings fresh",
    }
    data = table("realistic").set_index("method").loc[list(names)]
    titles = {
        "false_alarms_pct": "false alarms\n(%)",
        "named_pct": "bad meter named\nwhen 5% off (%)",
        "flow_error_kw": "RMS error of\nthe flows (kW)",
        "voltages_covered_pct": "voltages within\ntheir 95% bars (%)",
    }
    figure, grid = panels(1, 4, 2.5, width=9.2, sharey=True)
    colours = [look["color"] for look in looks(names).values()]
    for axes, (column, title) in zip(grid, titles.items(), strict=True):
        bars = axes.barh(list(names.values()), data[column], color=colours, height=0.65)
        axes.bar_label(bars, fmt="%g", padding=3)
        axes.set_title(title, loc="left", fontsize=11)
        axes.set(xticks=[], xlim=(0, 1.2 * data[column].max()), ylim=(len(names) - 0.5, -0.5))
        axes.spines["bottom"].set_visible(False)
        axes.grid(False)
    return figure


def homes():
    data = table("homes").query("case == 'case33bw' and plan == 'full'")
    figure, grid = panels(2, 3, 6.2, sharey=True)
    row = rows_of(grid[0], data["method"])
    styles = {5: (ORANGE, "v", -0.2), 20: (BLUE, "o", 0), 100: (GREEN, "s", 0.2)}
    for axes, column in zip(grid, LABELS, strict=True):
        for count, own in data.groupby("homes_per_bus"):
            colour, marker, shift = styles[count]
            at, label = own["method"].map(row) + shift, f"{count} homes to a bus"
            axes.plot(own[column], at, marker, color=colour, markersize=5, label=label)
        from_zero(axes, column)
    legend(figure, grid[0])
    return figure


def plans():
    data = table("homes").query("homes_per_bus == 20 and (case != 'case33bw' or plan != 'full')")
    data = data.assign(row=data["case"] + ", " + data["plan"])
    figure, grid = panels(2, 3, 5.4, sharey=True)
    row = rows_of(grid[0], data["row"])
    for axes, column in zip(grid, LABELS, strict=True):
        for number, (method, look) in enumerate(looks(data["method"]).items()):
            own = data[data["method"] == method]
            axes.plot(own[column], own["row"].map(row) + 0.17 * (number - 1.5), ls="", **look)
        from_zero(axes, column)
    legend(figure, grid[0])
    return figure


def with_interval(axes, x, mean, low, high, **look):
    axes.errorbar(x, mean, [mean - low, high - mean], capsize=3, **look)


def ou_loads():
    data = table("ou-loads")
    titles = {
        "false_alarms": ("false alarms (%)", 5),
        "found": ("3% errors found (%)", None),
        "voltages_covered": ("voltages covered (%)", 95),
        "false_alarms_at_p_0.99": ("false alarms at p = 0.99 (%)", 1),
        "named": ("3% errors named (%)", None),
        "flows_covered": ("flows covered (%)", 95),
    }
    figure, grid = panels(2, 3, 4.8, sharex=True)
    for axes, (quantity, (title, nominal)) in zip(grid, titles.items(), strict=True):
        for number, (method, look) in enumerate(looks(data["method"]).items()):
            own = data[(data["method"] == method) & (data["quantity"] == quantity)]
            at = own["scada_period_s"] + 0.1 * (number - 0.5)
            with_interval(axes, at, own["mean_pct"], own["low_pct"], own["high_pct"], **look)
        if nominal:
            axes.axhline(nominal, color=GREY, ls="--")
        axes.set_title(title, fontsize=11)
        axes.set_xticks([1, 2, 4])
    figure.supxlabel("SCADA period (s)", fontsize=11)
    legend(figure, grid[0])
    return figure


def paper():
    data = table("paper")
    figure, grid = panels(1, 2, 3.4, sharey=True)
    titles = {"full": "195 readings (Table I)", "reduced": "180 readings (Table II)"}
    for axes, (plan, title) in zip(grid, titles.items(), strict=True):
        for method, look in looks(data["method"]).items():
            own = data[(data["plan"] == plan) & (data["method"] == method)]
            at = own["scada_period_s"]
            axes.plot(at, own["false_alarms_pct"], **look | {"label": f"{method}, ours"})
            theirs = {"label": f"{method}, paper", "ls": "--", "markerfacecolor": "white"}
            axes.plot(at, own["paper_pct"], **look | theirs)
        axes.set(title=title, xlabel="SCADA period (s)", xticks=[1, 2, 4])
    grid[0].set_ylabel("false alarms (%)")
    legend(figure, grid[0])
    return figure


def claims():
    figure, grid = panels(2, 3, 5.2, sharex=True, sharey="row")
    look = looks(["traditional", "proposed", "aged", "linear"])
    for number, (accuracy, own) in enumerate(table("claims").groupby("accuracy_pct")):
        upper, lower, at = grid[number], grid[number + 3], own["load_sd_pct"]
        for method in ("traditional", "proposed"):
            upper.plot(at, own[f"{method}_false_pct"], **look[method])
        for method in ("proposed", "aged", "linear"):
            lower.plot(at, own[f"{method}_cut_pct"], **look[method])
        upper.set_title(f"meter accuracy {accuracy:g}%", fontsize=11)
        lower.set_xticks(at)
    grid[0].set_ylabel("false alarms (%)")
    grid[3].set_ylabel("reduction in SE_error\nagainst traditional (%)")
    figure.supxlabel("standard deviation of the loads (%)", fontsize=11)
    legend(figure, grid[0], grid[3])
    return figure


def wrong_model():
    data = table("wrong-model")
    truths, methods = data["truth"].unique(), data["method"].unique()
    titles = {
        "false_alarms_pct": ("false alarms (%)", "Oranges"),
        "found_pct": ("3% errors found (%)", "Blues"),
        "se_error_mpu": ("SE_error (0.001 pu)", "Oranges"),
    }
    figure, grid = panels(1, 3, 6.2, width=9.6, sharey=True)
    grids = {
        column: data.pivot(index="truth", columns="method", values=column).loc[truths, methods]
        for column in titles
    }
    for axes, (column, (title, shades)) in zip(grid, titles.items(), strict=True):
        cells = grids[column]
        shade = cells - grids["false_alarms_pct"] if column == "found_pct" else cells
        axes.imshow(shade, cmap=shades, vmin=0, vmax=1.7 * shade.max(axis=None), aspect="auto")
        for (row, at), value in np.ndenumerate(cells):
            axes.text(at, row, value, ha="center", va="center", fontsize=9)
        axes.set_xticks(range(len(methods)), methods, rotation=90)
        axes.set_title(title, fontsize=11)
        axes.grid(False)
    rows_of(grid[0], [re.sub("^σ", "load_sd", truth).replace("θ", "theta") for truth in truths])
    return figure


def bad_readings():
    data = table("bad-readings")
    figure, grid = panels(2, 2, 4.8, sharex=True, sharey="row")
    styles = zip(data["method"].unique(), (BLUE, GREEN, ORANGE), "os^", strict=True)
    for method, colour, marker in styles:
        for number, (_, own) in enumerate(data[data["method"] == method].groupby("among")):
            for axes, column in zip(
                grid[number::2], ("flow_error_kw", "voltage_error_mpu"), strict=True
            ):
                axes.plot(own["bad_pct"], own[column], color=colour, marker=marker, label=method)
    grid[0].set(title="among all readings", ylabel="flow error (kW)", xticks=[0, 1, 5, 10])
    grid[1].set(title="among those of highest leverage")
    grid[2].set(ylabel="voltage error (0.001 pu)")
    figure.supxlabel("bad readings (% of all)", fontsize=11)
    legend(figure, grid[0])
    return figure


def filters():
    data = table("filters")
    data = data.assign(row=data["case"] + ", " + data["plan"])
    figure, grid = panels(2, 3, 7.0, width=9.2, sharey=True)
    row = rows_of(grid[0], data["row"])
    rates = {
        "found": "5% errors found (%)",
        "false_alarms": "false alarms (%)",
        "voltages_covered": "voltages covered (%)",
        "flows_covered": "flows covered (%)",
    }
    extras = {
        "more_se_error_pct": "extra SE_error (%)",
        "more_flow_error_pct": "extra flow error (%)",
    }
    for (loads, (name, shift)), colour in zip(LOADS.items(), (BLUE, ORANGE), strict=True):
        own = data[data["loads"] == loads]
        at = own["row"].map(row) + shift
        for axes, (rate, title) in zip(grid[[0, 1, 3, 4]], rates.items(), strict=True):
            exact, cliques = own[f"{rate}_exact_pct"], own[f"{rate}_cliques_pct"]
            axes.hlines(at, exact, cliques, color=colour)
            axes.plot(exact, at, "o", color=colour, mfc="white", ms=7, label=f"exact, {name}")
            axes.plot(cliques, at, "o", color=colour, ms=3.5, label=f"cliques, {name}")
            axes.set_title(title, fontsize=11)
        for axes, (column, title) in zip(grid[[2, 5]], extras.items(), strict=True):
            axes.barh(at, own[column], height=0.3, color=colour)
            axes.axvline(0, color=GREY, lw=0.8)
            axes.set_title(title, fontsize=11)
    legend(figure, grid[0], columns=2)
    return figure


def events():
    data = table("events")
    figure, grid = panels(1, 4, 4.4, width=9.2, sharey=True)
    row = rows_of(grid[0], data["fault"])
    for (loads, (name, shift)), colour in zip(LOADS.items(), (BLUE, ORANGE), strict=True):
        for axes, plan in zip(grid, ("full", "phasor", "ami", "full"), strict=True):
            own = data[(data["loads"] == loads) & (data["plan"] == plan)]
            is_delay = axes is grid[-1]
            values = own["median_delay_s" if is_delay else "right_pct"]
            axes.plot(values, own["fault"].map(row) + shift, "o", color=colour, ms=5, label=name)
            axes.set(xlabel="median delay (s)" if is_delay else "right (%)")
            axes.set(xlim=(0, 52) if is_delay else (-6, 135))
            if not is_delay and loads == "OU":  # both kinds of load have the same trials
                axes.set_xticks([0, 50, 100])
                for fault, trials in zip(own["fault"], own["trials"], strict=True):
                    axes.text(133, row[fault], trials, color=GREY, size=9, ha="right", va="center")
            axes.set_title(f"plan {plan}", fontsize=11)
    legend(figure, grid[0])
    return figure


def streamed(names):
    case, readings = "case33bw", names["readings"]
    states = pydsse.Estimator(case, "examples/meters.csv").update(readings).states
    states, meter = states[states["bus"] == 18], readings[readings["meter"] == "B18.V"]
    sigma = pd.read_csv("examples/meters.csv", index_col="meter")["sigma"]["B18.V"]
    figure, (axes,) = panels(1, 1, 3.2, width=6.6)
    at, half = states["time"].dt.second, 1.96 * states["vm_sigma_pu"]
    axes.plot(at, states["vm_pu"], color=BLUE, marker=".", label="estimate, 95% band")
    axes.fill_between(
        at, states["vm_pu"] - half, states["vm_pu"] + half, color=BLUE, alpha=0.2, lw=0
    )
    at, label = pd.to_datetime(meter["time"]).dt.second, "meter at bus 18, 95% interval"
    axes.errorbar(at, meter["value"], 1.96 * sigma, fmt="o", color=ORANGE, capsize=3, label=label)
    axes.set(xlabel="seconds after 14:00", ylabel="voltage at bus 18 (pu)")
    legend(figure, axes)
    return figure


def few_meters(names):
    times = names["later"].flows["time"]
    live, later = (
        flows[(flows["bus"] == 9) & flows["time"].isin(times)]
        for flows in (names["live"].flows, names["later"].flows)
    )
    figure, (axes,) = panels(1, 1, 3.2, width=6.6)
    hours = [
        (each["time"] - times.min().normalize()).dt.total_seconds() / 3600 for each in (live, later)
    ]
    kw, half = 1e3 * live["p_mw"], 1960 * live["p_sigma_mw"]
    axes.plot(hours[0], kw, color=BLUE, label="live, 95% band")
    axes.fill_between(hours[0], kw - half, kw + half, color=BLUE, alpha=0.2, lw=0)
    axes.plot(hours[1], 1e3 * later["p_mw"], ".", color=ORANGE, label="in hindsight")
    axes.set(xlabel="hour of the day", ylabel="flow from bus 9 (kW)", xticks=range(0, 25, 6))
    legend(figure, axes)
    return figure


def calibrated(_):
    incidents = tomllib.loads(Path("examples/services.toml").read_text("utf-8"))["incidents"]
    true = pd.DataFrame(incidents).query("cause == 'tap'").set_index("bus")
    changes = pydsse.calibrate("case11_services", "results/services/readings.csv").changes
    taps = changes[changes["cause"] == "tap"].set_index("bus").loc[true.index]
    names = [f"{bus}-{to_bus:.0f}" for bus, to_bus in true["to_bus"].items()]
    figure, (axes,) = panels(1, 1, 3.2, width=6.6)
    axes.bar(names, true["size_pct"], 0.5, color="#cccccc", label="true")
    look = {"fmt": ".", "color": BLUE, "label": "found, 95% interval"}
    with_interval(axes, names, taps["size"], taps["size_low"], taps["size_high"], **look)
    axes.set(xlabel="transformer", ylabel="ratio against the case (%)")
    legend(figure, axes)
    return figure


def fitted(_):
    fits = pydsse.fit_loads("results/data/readings.csv").query("kind == 'p_inj' and bus > 1")
    figure, (axes,) = panels(1, 1, 3.2, width=6.6)
    rates = fits["theta"], fits["theta_low"], fits["theta_high"]
    with_interval(axes, fits["bus"], *rates, fmt=".", color=BLUE, label="fitted, 95% interval")
    axes.axhline(0.3, color=GREEN, label="true")
    axes.axhline(0.0125, color=ORANGE, ls="--", label="default")
    axes.set(xlabel="bus", ylabel="rate θ (1/s)")
    legend(figure, axes)
    return figure


RESULTS = (
    headline,
    homes,
    plans,
    ou_loads,
    paper,
    claims,
    wrong_model,
    bad_readings,
    filters,
    events,
)
#: For each picture: the guide to run, and the file that it leaves or a function of its variables.
GUIDES = {
    "study": ("study", "results/study/figures/detection.png"),
    "validate": ("study", "results/study/figures/matpower_check.png"),
    "own-case": ("own-case", "results/feeder/figures/feeder.png"),
    "estimate": ("estimate", "results/snapshot/figures/voltage_profile.png"),
    "exports": ("exports", "results/exports/figures/voltages.png"),
    "crosscheck": ("crosscheck", "results/tracked/figures/errors.png"),
    "streaming": ("streaming", streamed),
    "few-meters": ("few-meters", few_meters),
    "events": ("events", "results/events/figures/checks.png"),
    "calibrate": ("calibrate", calibrated),
    "three-phase": ("three-phase", "results/phases/figures/voltage_profile.png"),
    "pandapower": ("pandapower", lambda names: names["result"].figures()["voltage_profile"]),
    "fit": ("fit", fitted),
    "profiles": ("profiles", "results/homes/figures/j_weights.png"),
    "own-method": ("own-method", lambda names: names["study"].figures()["cumulative_error"]),
}


def run_guide(name):
    """Does in the current folder what the guide tells its reader to do. Returns its variables."""
    shutil.copytree(DOCS.parent / "examples", "examples")
    text, names = (DOCS / "guides" / f"{name}.md").read_text("utf-8"), {}
    for file, content in re.findall(r"`([\w.]+)`[^`]*```(?:matlab|toml)\n(.*?)```", text, re.S):
        Path(file).write_text(content, "utf-8")
    for language, code in re.findall(r"```(bash|python)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, names)
        for arguments in re.findall(r"^pydsse (.*)", code, re.M):
            with contextlib.suppress(SystemExit):
                main(shlex.split(arguments))
    return names


def real_feeder(folder):
    """Runs that guide on the data in this folder, and shows what it prints."""
    text = (DOCS / "guides/real-feeder.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        Path("keele").symlink_to(folder)
        for code in re.findall(r"```sh\n(.*?)```", text, re.S):
            subprocess.run(["bash", "-c", code], check=True)
        save("results/check/figures/errors.png", "guides/real-feeder", GUIDE_WIDTH_PX)


def live():
    """The live demo in Chromium, after both of its incidents."""
    from playwright.sync_api import sync_playwright

    demo = [
        sys.executable,
        "-m",
        "pydsse",
        "replay",
        "case33bw",
        DOCS.parent / "examples/live.toml",
    ]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([*demo, "--serve", "--duration", "115", "--out", folder]),
        sync_playwright() as driver,
    ):
        time.sleep(112)
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1_100, "height": 600})
        page.goto("http://127.0.0.1:8050")
        page.get_by_role("button", name="reads").click()
        save(io.BytesIO(page.screenshot()), "guides/live", WIDTH_PX)


def fleet():
    """The page of the guide's fleet."""
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        pydsse.run_fleet("estimate", DOCS.parent / "examples/fleet", out=folder)
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": GUIDE_WIDTH_PX, "height": 410})
        page.goto(Path(folder, "report.html").as_uri())
        save(io.BytesIO(page.screenshot()), "guides/fleet", GUIDE_WIDTH_PX)


def save(picture, name, width):
    """A palette keeps the file small."""
    if isinstance(picture, Figure):
        figure, picture = picture, io.BytesIO()
        figure.savefig(picture, dpi=200)
    image = Image.open(picture).convert("RGB")
    image.thumbnail((width, 10 * width), Image.Resampling.LANCZOS)
    image = image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(DOCS / f"{name}.png", optimize=True)


def draw(chosen):
    for function in RESULTS:
        name = f"results/{function.__name__.replace('_', '-')}"
        if name in chosen or not chosen:
            with house_style():
                save(function(), name, WIDTH_PX)
    for picture, (guide, source) in GUIDES.items():
        name = f"guides/{picture}"
        if name in chosen or not chosen:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                names = run_guide(guide)
                with house_style():
                    save(source(names) if callable(source) else source, name, GUIDE_WIDTH_PX)
    for page in (live, fleet):
        if f"guides/{page.__name__}" in chosen or not chosen:
            page()
    if "guides/real-feeder" in chosen:
        real_feeder(Path(os.environ["PYDSSE_KEELE"]).resolve())


if __name__ == "__main__":
    draw(sys.argv[1:])
