"""`iplux compare`"""

from typing import Annotated, Literal

from typer import Argument, Option

from iplux.cli import options, running


def compare(
    experiment: Annotated[
        Literal["smooth", "nonsmooth"],
        Argument(metavar="smooth|nonsmooth", help="nonsmooth adds an ℓ1 norm."),
    ],
    seed: Annotated[int, Option(min=0, metavar="S", help="Which random instance.")] = 0,
    iterations: Annotated[
        int,
        Option("--iterations", "--max-iter", min=1, metavar="K", help="The most iterations of each method."),
    ] = 2000,
    trial: Annotated[
        int | None,
        Option(min=1, metavar="K", help="The iterations of one trial of the step search. [default: a tenth]"),
    ] = None,
    kinds: Annotated[
        str, Option(metavar="LIST", help="The kinds of constraint to keep; fewer let other rivals in.")
    ] = "2a,2b,2c,2d",
    tol: Annotated[
        float, Option(help="A method is done when its error and violation are this small.")
    ] = 1e-6,
    packet_loss: options.PacketLoss = None,
    latency: options.Latency = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run an experiment of the paper with IPLUX and its rivals."""
    from iplux.compare import run

    with running.progress() as show:
        kept = kinds.lower().replace(",", " ").split()
        result = run(
            experiment,
            seed,
            iterations=iterations,
            tol=tol,
            trial=trial,
            kinds=kept,
            show=show,
            network=running.network(packet_loss, latency, seed),
        )
    running.finish(result, out, as_json)
