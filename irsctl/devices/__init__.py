"""Links carry bytes, a driver speaks one protocol over a link, and a wall joins the drivers."""
