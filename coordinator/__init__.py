"""The program that admits agents, hands out the plan and watches."""
