"""A bridge between ROS 2 and rtschedd: topics to setpoints, outputs to topics, and services to alarms."""
