DROP TABLE "sessions";--> statement-breakpoint
DROP TABLE "memberships";--> statement-breakpoint
DROP TABLE "users";
