"""The mathematics: numpy only, arrays over cells. Internal."""
