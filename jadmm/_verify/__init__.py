"""What is done with a method's point: the polish makes it exact, and the certificate proves it.

Neither knows which method found the point. Both read it from a `report.Report`.
"""
