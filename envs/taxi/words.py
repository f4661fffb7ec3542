"""What output calls the parts of the taxi problem."""

from envs.words import Words

WORDS = {
    "taxi": Words(
        participant="taxi",
        participants="taxis",
        episode="day",
        an_episode="a day",
        episodes="days",
        earnings="earnings",
        profit="profit",
    )
}
