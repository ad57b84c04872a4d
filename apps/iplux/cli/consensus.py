"""`iplux consensus`"""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Context, Option

from iplux.cli import options, running


def consensus(
    context: Context,
    file: Annotated[
        Path, Argument(metavar="FILE", help="A CSV file with a header and a row for each sample.")
    ],
    target: Annotated[str, Option(metavar="COLUMN", help="The column to predict from all the others.")],
    loss: Annotated[
        Literal["squares", "logistic", "huber"],
        Option(help="logistic is for a target of two classes; huber resists outliers."),
    ] = "squares",
    l1: Annotated[float, Option("--l1", metavar="W", help="Add W times the coefficients' ℓ1 norm.")] = 0.0,
    ridge: Annotated[float, Option(metavar="W", help="Add W times half their squared norm.")] = 0.0,
    threshold: Annotated[
        float, Option(metavar="VALUE", help="The residual beyond which the huber loss is linear.")
    ] = 1.0,
    agents: Annotated[
        int | None, Option(min=1, metavar="N", help="Share the rows among N agents. [default: 4]")
    ] = None,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="The column that names each row's agent.")
    ] = None,
    graph: Annotated[
        Literal["random", "ring", "path", "star", "grid"], Option(help="Who talks to whom.")
    ] = "random",
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Leave this column out. May be repeated.")
    ] = None,
    encoding: options.Encoding = None,
    tol: options.Tol = 1e-6,
    max_iter: options.MaxIter = None,
    time_limit: options.TimeLimit = None,
    method: options.Method = "tuned",
    packet_loss: options.PacketLoss = None,
    latency: options.Latency = None,
    processes: options.Processes = 1,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Fit a linear model to rows that agents keep to themselves."""
    running.spread(processes)
    from iplux.consensus import fit

    with running.solve_progress() as watch:
        result = fit(file, **running.passed(context, "file", "out"), trace=out is not None, watch=watch)
    running.finish(result, out, as_json, inputs=[file])
